"""The reverse proxy to a server in a guest, for a worker's /ports and previews and for the hub's E2B hosts."""
