"""Having a ready guest, within capacity."""
