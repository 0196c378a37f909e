"""These run in guests."""
