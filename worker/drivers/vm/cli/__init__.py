"""What the `vetu` and `tart` drivers share: VMs that a command-line tool pulls, clones and runs."""
