"""How eagerly the wire models are built."""

# A short command of the CLI sets this before it loads any. Building one at its first use is not safe among threads.
models_at_first_use = False
