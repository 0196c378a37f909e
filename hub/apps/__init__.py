"""Apps, and all that they own."""
