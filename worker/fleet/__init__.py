"""Talking to the controller."""
