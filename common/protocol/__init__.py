"""The messages between the controller and its workers. `heartbeats.PROTOCOL_VERSION` covers them all."""
