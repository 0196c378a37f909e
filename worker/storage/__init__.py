"""What a worker keeps on disk: images, saved layers and volumes, and each client's share of the space."""
