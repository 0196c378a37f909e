"""The `traforetto` command."""
