"""Ways into a guest's ports: an HTTP and WebSocket proxy, TCP tunnels, and SSH for stock clients."""
