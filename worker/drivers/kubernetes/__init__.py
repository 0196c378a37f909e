"""The `kubernetes` driver, whose guests are pods. Only `api.py` needs the extra `kubernetes`."""
