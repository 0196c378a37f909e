"""The owner of sandboxes: guests, the warm pool, execs and files."""
