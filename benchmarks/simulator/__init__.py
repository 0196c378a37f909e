"""Runs the warm-pool policy against made-up demand, in virtual time."""
