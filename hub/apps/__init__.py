"""Apps: groups of hosted functions, with their hosts, routes, secrets, key-value store and triggers."""
