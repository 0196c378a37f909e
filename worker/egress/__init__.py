"""The only way out for a guest that has no network of its own: a proxy in the worker."""
