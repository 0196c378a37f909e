"""GitOps in the hub: the Git repositories that it follows, each with a reconciler of its own."""
