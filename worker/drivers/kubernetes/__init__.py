"""Guests as pods. Only `api.py` needs the extra `kubernetes`."""
