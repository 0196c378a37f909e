"""The built-in SSH server of `container` and `process` guests. It imports little, as every guest holds a copy."""
