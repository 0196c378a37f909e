"""The worker's side of the fleet: heartbeats to the controller, and admitting the creates that it places here."""
