"""Measurements of the product. No test asserts a time."""
