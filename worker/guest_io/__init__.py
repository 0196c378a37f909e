"""Doing things inside one guest."""
