"""Container images on the worker's disk: pulling them, their cache, and the layers of saved ones."""
