"""Running commands in a guest, and storing their input and output."""
