"""A switch that puts off building the response models, so that `traforetto exec` starts sooner."""

# A short command of the CLI sets this before it loads any. Building one at its first use is not safe among threads.
models_at_first_use = False
