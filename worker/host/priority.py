"""The low CPU priority of programs that work on one client's files, and must not slow the others' commands."""

NICENESS = 10
NICELY = ("nice", "-n", str(NICENESS))
