"""Serving HTTP and WebSockets, with a bound on what each connection can hold."""
