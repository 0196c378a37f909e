"""Limits on a container's CPU, memory and processes: its cgroup, where that is made, and its cores."""
