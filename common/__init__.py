"""What the controller, the worker and the client share."""
