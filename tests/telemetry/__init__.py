"""Tests of metrics, traces and logs, and the tools that receive them."""
