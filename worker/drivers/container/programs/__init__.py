"""Separate programs that do the driver's long or risky work on files, and their helpers. `runner.py` starts them."""
