"""How the Debian VM image is made."""
