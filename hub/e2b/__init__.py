"""E2B's protocol, served on top of the fleet."""
