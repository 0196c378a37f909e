"""The priority of work on one client's files, which must not slow the others' commands."""

NICENESS = 10
NICELY = ("nice", "-n", str(NICENESS))
