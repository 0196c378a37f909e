"""Running Nix, for the reconciler and the worker."""

import asyncio
import os
import re
import shutil
import signal
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator

from traforetto.common.api.limits import KIB, MIB

# A build can read the variables of the Nix that starts it, so the service's secrets are left out.
_PASSED = re.compile(r"PATH|HOME|USER|TMPDIR|SSH_AUTH_SOCK|(NIX|XDG|AWS|SSL_CERT)_\w+|(?i:\w+_proxy)")
_URL_SECRETS = re.compile(r"(?<=://)[^/\s]*@|\?[^\s'\"]*=[^\s'\"]*")
_COLOURS = re.compile(r"\x1b\[[0-9;]*[A-Za-z]")
_COMPLAINT_BYTES = 16 * KIB
_SHOWN_CHARS = 1000
_INTERRUPT_SECONDS = 2


class NixError(Exception):
    """The message is for people, and has no secret of a URL."""


def _cache_url(url: str) -> str:
    if not re.fullmatch(r"(file:///|(https?|s3)://[^/?\s])\S*", url := url.strip()):
        raise ValueError("must be a binary cache, such as https://cache.example or file:///srv/cache")
    return url


CacheUrl = Annotated[str, AfterValidator(_cache_url)]


def without_secrets(text: str) -> str:
    return _URL_SECRETS.sub("", text)


async def nix(*arguments: str | Path, env: Mapping[str, str] = {}, most_bytes: int = 64 * MIB) -> bytes:
    features = ("--extra-experimental-features", "nix-command flakes")
    return await run("nix", *features, *arguments, env=env, most_bytes=most_bytes)


async def run(
    program: str, *arguments: str | Path, env: Mapping[str, str] = {}, most_bytes: int = 64 * MIB
) -> bytes:
    """Its output. The caller sets the deadline, and nothing that it started outlasts a cancel."""
    if (path := shutil.which(program)) is None:
        raise NixError(f"{program} is not installed")
    process = await asyncio.create_subprocess_exec(
        path,
        *arguments,
        env={name: value for name, value in os.environ.items() if _PASSED.fullmatch(name)} | dict(env),
        stdin=asyncio.subprocess.DEVNULL,
        stdout=asyncio.subprocess.PIPE,
        stderr=asyncio.subprocess.PIPE,
        start_new_session=True,
    )
    assert process.stdout is not None and process.stderr is not None
    complaint = asyncio.ensure_future(_tail(process.stderr))
    try:
        output = bytearray()
        while chunk := await process.stdout.read(MIB):
            output += chunk
            if len(output) > most_bytes:
                raise NixError(f"it is over {most_bytes:,} bytes")
        if await process.wait() != 0:
            raise NixError(_cause(await complaint) or f"{program} exited with {process.returncode}")
        return bytes(output)
    finally:
        complaint.cancel()
        await _end(process)


async def _tail(stream: asyncio.StreamReader) -> bytes:
    kept = b""
    while chunk := await stream.read(_COMPLAINT_BYTES):
        kept = (kept + chunk)[-_COMPLAINT_BYTES:]
    return kept


def _cause(complaint: bytes) -> str:
    text = without_secrets(_COLOURS.sub("", complaint.decode(errors="replace")))
    if first := re.search(r"^error:", text, re.MULTILINE):
        text = text[first.end() :]
    text = "".join(filter(str.isprintable, " ".join(text.split())))
    half = _SHOWN_CHARS // 2
    return text if len(text) <= _SHOWN_CHARS else f"{text[:half]} ... {text[-half:]}"


async def _end(process: asyncio.subprocess.Process) -> None:
    """Builders have sessions of their own, so Nix gets a moment to end them itself."""
    assert process.stdout is not None
    if process.returncode is not None:
        return
    try:
        with suppress(ProcessLookupError, TimeoutError):
            os.killpg(process.pid, signal.SIGINT)
            async with asyncio.timeout(_INTERRUPT_SECONDS):
                while await process.stdout.read(MIB):
                    pass
                await process.wait()
    finally:
        if process.returncode is None:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
