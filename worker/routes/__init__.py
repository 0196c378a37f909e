"""The worker's HTTP and WebSocket routes. Each parses a request, calls one operation and builds the response."""
