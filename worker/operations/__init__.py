"""What each API operation of the worker does. The routes call these, and there is no HTTP in them."""
