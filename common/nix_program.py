"""Running Nix's programs, for the reconciler, which builds flakes, and the worker, which fetches what they built."""

import os
import re
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator

from traforetto.common.api.limits import MIB
from traforetto.common.subprocesses import OutputTooLargeError, run_subprocess

# A build can read the variables of the Nix that starts it, so the service's secrets are left out.
_PASSED = re.compile(r"PATH|HOME|USER|TMPDIR|SSH_AUTH_SOCK|(NIX|XDG|AWS|SSL_CERT)_\w+|(?i:\w+_proxy)")
_URL_SECRETS = re.compile(r"(?<=://)[^/\s]*@|\?[^\s'\"]*=[^\s'\"]*")
_COLOURS = re.compile(r"\x1b\[[0-9;]*[A-Za-z]")
_SHOWN_CHARS = 1000
_INTERRUPT_SECONDS = 2  # builders have sessions of their own, so Nix gets a moment to end them itself


class NixError(Exception):
    """A Nix program failed. The message is for people, and has no secret of a URL."""


def _cache_url(url: str) -> str:
    if not re.fullmatch(r"(file:///|(https?|s3)://[^/?\s])\S*", url := url.strip()):
        raise ValueError("must be a binary cache, such as https://cache.example or file:///srv/cache")
    return url


CacheUrl = Annotated[str, AfterValidator(_cache_url)]


def without_secrets(text: str) -> str:
    return _URL_SECRETS.sub("", text)


async def nix(*arguments: str | Path, env: Mapping[str, str] = {}, max_bytes: int = 64 * MIB) -> bytes:
    features = ("--extra-experimental-features", "nix-command flakes")
    return await run("nix", *features, *arguments, env=env, max_bytes=max_bytes)


async def run(
    program: str, *arguments: str | Path, env: Mapping[str, str] = {}, max_bytes: int = 64 * MIB
) -> bytes:
    """Run one of Nix's programs, and return its output. The caller sets the deadline."""
    if (path := shutil.which(program)) is None:
        raise NixError(f"{program} is not installed")
    passed = {name: value for name, value in os.environ.items() if _PASSED.fullmatch(name)}
    try:
        done = await run_subprocess(
            [path, *arguments],
            env={**passed, **env},
            max_bytes=max_bytes,
            interrupt_seconds=_INTERRUPT_SECONDS,
        )
    except OutputTooLargeError:
        raise NixError(f"it is over {max_bytes:,} bytes") from None
    if done.returncode != 0:
        raise NixError(_cause(done.stderr) or f"{program} exited with {done.returncode}")
    return done.stdout


def _cause(stderr: bytes) -> str:
    text = without_secrets(_COLOURS.sub("", stderr.decode(errors="replace")))
    if first := re.search(r"^error:", text, re.MULTILINE):
        text = text[first.end() :]
    text = "".join(filter(str.isprintable, " ".join(text.split())))
    half = _SHOWN_CHARS // 2
    return text if len(text) <= _SHOWN_CHARS else f"{text[:half]} ... {text[-half:]}"
