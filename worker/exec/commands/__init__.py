"""Commands that a guest keeps running while the worker, or its connection, is away."""
