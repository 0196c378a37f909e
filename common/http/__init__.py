"""Serving HTTP: the middleware, routing and responses that the controller, the worker and the hub share."""
