"""Builds an image from a Dockerfile, with nothing but the public API: each step is a sandbox and a snapshot."""
