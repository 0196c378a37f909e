"""The programs that run inside a function's sandbox and call its handler, one for each runtime."""
