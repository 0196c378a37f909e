"""How the SDK reaches the services: HTTP, WebSockets, tokens, redirects and retries, blocking or on asyncio."""
