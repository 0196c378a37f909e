"""The messages between the controller and its workers: heartbeats, storage inventories, tickets and the roster."""
