"""Running functions in sandboxes."""
