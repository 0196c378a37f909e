"""Keeps sandboxes as a Git repository says. It is an ordinary client of the fleet."""
