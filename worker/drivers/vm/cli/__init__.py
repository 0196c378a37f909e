"""Virtual machines run by the vetu and tart command lines."""
