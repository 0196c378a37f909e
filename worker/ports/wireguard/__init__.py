"""WireGuard into a sandbox. Only `tunnel.py` needs the extra `wireguard`."""
