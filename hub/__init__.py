"""The optional service that keeps API keys, and speaks E2B's protocol. It is a client of the fleet."""
