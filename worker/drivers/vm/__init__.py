"""The drivers whose guests are virtual machines."""
