"""Programs that stay in a guest between commands: shells, and contexts for code."""
