"""Reads `--env-file`: NAME=value lines, as Docker, dotenv and shells write them."""

import io
import os
import re
from pathlib import Path

from dotenv.parser import parse_stream

from traforetto.common.api.errors import StartupError
from traforetto.common.text import read_text_file

_NAME = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")


def read_env_file(path: Path) -> dict[str, str]:
    """Read the variables, expanding nothing. A name alone takes its value from this process, if that has one."""
    values: dict[str, str] = {}
    for binding in parse_stream(io.StringIO(read_text_file(path, "the env file"))):
        text = binding.original.string
        line = binding.original.line + text.count("\n", 0, len(text) - len(text.lstrip()))
        # The line is not shown, as it may hold a secret.
        if binding.error or "\0" in text or (binding.key is not None and not _NAME.fullmatch(binding.key)):
            raise StartupError(
                f"the env file {path}: line {line} is not NAME=value; check its name and its quotes"
            )
        if binding.key is not None:
            value = os.environ.get(binding.key) if binding.value is None else binding.value
            if value is not None:
                values[binding.key] = value
    return values
