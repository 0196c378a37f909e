"""What a worker keeps on disk: its database, images, saved layers and volumes, and each client's share of it."""
