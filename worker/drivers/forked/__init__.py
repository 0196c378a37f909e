"""What the `container` and `process` drivers share: guests whose SSH server is forked from a preloaded parent."""
