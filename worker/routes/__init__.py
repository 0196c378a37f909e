"""HTTP and WebSocket routes. Each parses, calls one method and shapes the answer."""
