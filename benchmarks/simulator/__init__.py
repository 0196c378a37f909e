"""Runs the warm-pool policy against made-up or recorded demand, in virtual time."""
