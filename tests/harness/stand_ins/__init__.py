"""Programs that take the place of vetu and tart, which cannot run on the CI machines."""
