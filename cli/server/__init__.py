"""The commands that run the services or work on their host. traforetto-client does not have them."""
