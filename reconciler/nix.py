"""Builds a table's `flake` for the reconciler, and copies the result to the Nix cache that workers fetch from."""

import json
import tempfile
from pathlib import Path
from typing import Annotated, Any, Self
from urllib.parse import quote

from pydantic import Field, model_validator

from traforetto.common.api.fields import Matching
from traforetto.common.api.nix import MAX_FILE_BYTES, parse_file
from traforetto.common.nix_program import CacheUrl, nix, run
from traforetto.common.nix_program import NixError as NixError
from traforetto.common.settings import Settings, UserPath

_WORD = r"[A-Za-z0-9_][A-Za-z0-9_.-]*"
# The commit alone decides what is built, and cannot change Nix's settings.
_PINNED = (
    *("--no-update-lock-file", "--no-write-lock-file"),
    *("--option", "use-registries", "false", "--option", "flake-registry", ""),
    *("--option", "accept-flake-config", "false", "--option", "pure-eval", "true"),
)
# What Nix remembers of a cache may be out of date by weeks, and it would then skip the upload.
_NO_CACHED_LOOKUPS = (
    *("--option", "narinfo-cache-positive-ttl", "0"),
    *("--option", "narinfo-cache-negative-ttl", "0"),
)

FlakeOutput = Annotated[
    str,
    Field(max_length=512),
    Matching(
        rf"((\.|(\./)?{_WORD}(/{_WORD})*)?#)?{_WORD}",
        "must be an output of a flake in this repository, such as web, or vms#web for one in a folder",
    ),
]


class NixSettings(Settings):
    nix_cache: CacheUrl | None = Field(None, description="The binary cache that built flakes are copied to.")
    nix_key_file: UserPath | None = Field(None, description="The secret key that signs what is copied there.")

    @model_validator(mode="after")
    def _cache_needs_key(self) -> Self:
        if self.nix_cache and not self.nix_key_file:
            raise ValueError("nix_cache needs nix_key_file, since workers refuse unsigned paths")
        return self


async def build_flake(settings: NixSettings, repository: Path, commit: str, flake: str) -> dict[str, Any]:
    """Build a flake of a local repository, and return the fields of a create. The caller sets the deadline."""
    doing = "build it"
    try:
        with tempfile.TemporaryDirectory(prefix="traforetto-nix-") as scratch:
            output = await _build(Path(scratch).resolve(), repository, commit, flake)
            doing = "use its output as the JSON file of a VM"
            file = parse_file(await nix("store", "cat", output, max_bytes=MAX_FILE_BYTES))
            # Or a commit could have any path of this host's store signed, and then read it in a VM.
            closure = (await nix("path-info", "--recursive", output)).decode().split()
            if strays := set(file.store_paths) - set(closure):
                raise NixError(f"it names {min(strays)}, and does not depend on it")
            if cache := settings.nix_cache:
                doing = "copy it to nix_cache"
                separator = "&" if "?" in cache else "?"
                signing = f"{cache}{separator}secret-key={quote(str(settings.nix_key_file))}"
                await nix("copy", *_NO_CACHED_LOOKUPS, "--to", signing, output)
    except (NixError, ValueError, OSError) as error:
        raise NixError(f"{flake}: cannot {doing}: {error}") from None
    return file.create_fields()


async def _build(scratch: Path, repository: Path, commit: str, flake: str) -> str:
    """Build the flake, and return its store path, which a link in `scratch` keeps from the collector."""
    # Nix would look for the commit on one branch of a bare repository, and keep a clone of its own.
    source = scratch / "source"
    await run("git", "init", "--quiet", "--template=", source)
    await run("git", "-C", source, "fetch", "--quiet", "--depth=1", "--", repository.absolute(), commit)
    await run("git", "-C", source, "update-ref", "HEAD", "FETCH_HEAD")
    folder, _, attribute = flake.rpartition("#")
    url = f"git+file://{quote(str(source))}?rev={commit}&shallow=1"
    if folder not in ("", "."):
        url += f"&dir={folder.removeprefix('./')}"
    built = await nix("build", *_PINNED, "--json", "--out-link", scratch / "result", f"{url}#{attribute}")
    match json.loads(built):
        case [{"outputs": {"out": str(output)}}]:
            return output
    raise NixError("it is not a derivation with the output 'out'")
