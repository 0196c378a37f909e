"""The one way in: what callers may do, with no HTTP in it."""
