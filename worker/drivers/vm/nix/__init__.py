"""VM images that Nix built, for the drivers that boot a kernel and a disk."""
