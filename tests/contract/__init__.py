"""What every guest has to do, whatever its driver and its SSH server. Test modules inherit these."""
