"""Helpers for the worker's own machine: its files, disk images, processes and system calls."""
