"""Saved images: their records, their layers, and their way to and from a registry."""
