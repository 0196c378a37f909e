"""The worker's SSH connections to its guests, and their channels."""
