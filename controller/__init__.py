"""The router: it places creates and redirects everything else."""
