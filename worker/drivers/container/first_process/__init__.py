"""Sets up a container's namespaces and mounts, in a process that `drivers/forked/zygote.py` has just forked."""
