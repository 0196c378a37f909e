"""Ways into a guest's ports: the proxy's URLs and headers, SSH for stock clients, and WireGuard."""
