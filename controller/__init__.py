"""The controller: places creates on workers and redirects all else. It stores nothing; heartbeats rebuild it."""
