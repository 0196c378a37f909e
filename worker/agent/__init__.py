"""The code that runs inside guests: the built-in SSH server, the network relay, shells and interpreters."""
