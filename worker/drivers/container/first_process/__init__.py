"""Code that runs in a fork of the zygote: to become a container's first process, or to change a running one."""
