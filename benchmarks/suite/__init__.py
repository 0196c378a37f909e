"""The product and its baselines, side by side in one run."""
