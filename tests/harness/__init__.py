"""Real services for tests and benchmarks to drive."""
