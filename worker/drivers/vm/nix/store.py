"""The worker's own Nix store, which holds Nix images' files and takes only signed closures.

Nix's own checks of signatures pass any content-addressed path, which anybody can make, and any that the store has.
"""

import asyncio
import base64
import json
import os
import shutil
import tempfile
from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Iterable, Iterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Annotated
from urllib.parse import quote, unquote, urlsplit
from weakref import WeakValueDictionary

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from pydantic import BaseModel, Field
from tenacity import AsyncRetrying, retry_if_exception_message, stop_after_attempt

from traforetto.common.api.fields import Matching
from traforetto.common.api.nix import STORE_PATH, store_path_of
from traforetto.common.nix_program import NixError, nix, run, without_secrets
from traforetto.worker.drivers.base import ClaimDisk
from traforetto.worker.errors import DriverError, ImageError

_MAX_LINKS = 40
_MET_A_COLLECTION = retry_if_exception_message(match=r".*(gc-socket|Broken pipe|reset by peer)")
_BASE32 = "0123456789abcdfghijklmnpqrsvwxyz"

_StorePath = Annotated[str, Matching(STORE_PATH.pattern, "must be a store path")]


class PathInfo(BaseModel):
    """An entry of `nix path-info --json`."""

    path: _StorePath
    nar_hash: str = Field(alias="narHash")
    nar_size: int = Field(alias="narSize")
    references: list[_StorePath]
    signatures: list[str] = []

    @property
    def fingerprint(self) -> bytes:
        """The text that a signature covers."""
        references = ",".join(sorted(self.references))
        return f"1;{self.path};{_in_base32(self.nar_hash)};{self.nar_size};{references}".encode()

    def signed_by(self, keys: Collection[str]) -> bool:
        for signer, _, signature in (text.partition(":") for text in self.signatures):
            for name, _, key in (text.partition(":") for text in keys):
                with suppress(InvalidSignature, ValueError):
                    if name == signer:
                        public = Ed25519PublicKey.from_public_bytes(base64.b64decode(key))
                        public.verify(base64.b64decode(signature), self.fingerprint)
                        return True
        return False


def _in_base32(nar_hash: str) -> str:
    if not nar_hash.startswith("sha256-"):
        return nar_hash
    number = int.from_bytes(base64.b64decode(nar_hash.removeprefix("sha256-")), "little")
    return "sha256:" + "".join(_BASE32[number >> 5 * position & 31] for position in reversed(range(52)))


Closure = dict[str, PathInfo]


class NixStore:
    def __init__(
        self, folder: Path, caches: Sequence[str], keys: Sequence[str], cached: Callable[[], Iterable[str]]
    ) -> None:
        """`cached` gives the paths that have no root, and that the worker's own collections spare."""
        self._root = folder.resolve() / "store"  # Nix refuses a store below a link
        self._temporary_roots = self._root / "nix/var/nix/gcroots/traforetto"
        self._held: set[Path] = set()
        self._collecting = asyncio.Lock()
        self._collection_due = False
        self._writers = 0
        self._copying: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()
        self._cached = cached
        self._caches, self._keys = caches, keys
        self._url = f"local?root={quote(str(self._root))}"
        self._env = {"XDG_CACHE_HOME": str(folder / "cache")}
        options = {
            "trusted-public-keys": " ".join(keys),
            "require-sigs": "true",
            "substituters": "",
            "builders": "",
            "max-jobs": "0",
            "build-users-group": "",
            "gc-reserved-space": "0",
            # A path may have been uploaded or signed since Nix last asked.
            "narinfo-cache-negative-ttl": "0",
            "narinfo-cache-positive-ttl": "0",
            "connect-timeout": "10",
            "download-attempts": "2",
        }
        self._options = [word for name, value in options.items() for word in ("--option", name, value)]

    def has(self, paths: Iterable[str]) -> bool:
        return all((real := self._real(path)).is_symlink() or real.exists() for path in paths)

    async def fetch(self, paths: Sequence[str], claim: ClaimDisk) -> Closure:
        """Copy paths from the first cache that has them. Signatures and size are checked before any download."""
        with suppress(NixError, ImageError):
            if self.has(paths):
                closure = await self._signed_closure(self._url, paths)
                await claim(size_of(closure))
                return closure
        failures: list[tuple[str, Exception]] = []
        for cache in self._caches:
            try:
                _check_folder(cache)
                closure = await self._signed_closure(cache, paths)
                await claim(size_of(closure))
                await self._copy(cache, paths, closure)
                # Nix skips what the store has, and a cache need not answer twice alike.
                for path, info in (await self._closure(self._url, paths)).items():
                    if path not in closure or info.fingerprint != closure[path].fingerprint:
                        raise ImageError(
                            f"this worker has another build of {path} than the one that is signed"
                        )
                return closure
            except (NixError, ImageError) as error:
                failures.append((cache, error))
        reasons = "; ".join(f"{without_secrets(cache)}: {error}" for cache, error in failures)
        lasting = all(isinstance(error, ImageError) for _, error in failures)
        raise (ImageError if lasting else DriverError)(f"none of the worker's nix_caches gave it: {reasons}")

    def file_at(self, path: str, closure: Closure) -> Path:
        """The real file at a store path. Links are followed within the closure; the kernel would leave this store."""
        walked, ahead, links = "", path.split("/"), 0
        while ahead:
            if (part := ahead.pop(0)) in ("", "."):
                continue
            step = walked.rpartition("/")[0] if part == ".." else f"{walked}/{part}"
            if step not in ("", "/nix", "/nix/store") and store_path_of(step) not in closure:
                raise ImageError(f"{path} leads out of the image's signed closure")
            if not self._real(step).is_symlink():
                walked = step
                continue
            if (links := links + 1) > _MAX_LINKS:
                raise ImageError(f"{path} leads through too many links")
            target = self._real(step).readlink()
            walked = "" if target.is_absolute() else walked
            ahead[:0] = str(target).split("/")
        if not self._real(walked).is_file():
            raise ImageError(f"{path} is not a file")
        return self._real(walked)

    async def add_roots(self, paths: Sequence[str], link: Path) -> None:
        """Keep paths from the collector for as long as `link` and its numbered siblings exist."""
        arguments = (*self._options, "--store", self._url, "--add-root", str(link), "--realise", *paths)
        await self._write(partial(run, "nix-store", *arguments, env=self._env))

    @asynccontextmanager
    async def keeping(self, paths: Iterable[str]) -> AsyncIterator[None]:
        """Keep paths, which need not be here yet, from the collector during the block."""
        with self._rooted(paths):
            async with self._collecting:  # one that has begun does not see them
                pass
            yield

    async def collect(self) -> None:
        """Collect garbage. If something is being added, that follows the write, so nobody waits for a download."""
        async with self._collecting:
            self._collection_due = self._writers > 0
            if not self._collection_due:
                with self._rooted(self._cached()):
                    await self._nix("store", "gc", "--store", self._url)

    async def _copy(self, cache: str, paths: Sequence[str], closure: Closure) -> None:
        """Copy a closure. Nix 2.8 fails if another copy adds one of its paths, so those that overlap take turns."""
        async with AsyncExitStack() as turns:
            for path in sorted(closure):
                await turns.enter_async_context(self._copying.setdefault(path, asyncio.Lock()))
            await self._write(partial(self._nix, "copy", "--store", self._url, "--from", cache, *paths))

    async def _write(self, step: Callable[[], Awaitable[bytes]]) -> None:
        """Run a write, with retries: Nix 2.8 fails one that meets a collection's start or end, even an operator's."""
        async with self._collecting:
            self._writers += 1
        try:
            await AsyncRetrying(retry=_MET_A_COLLECTION, stop=stop_after_attempt(3), reraise=True)(step)
        finally:
            self._writers -= 1
        if self._collection_due:
            with suppress(NixError):
                await self.collect()

    @contextmanager
    def _rooted(self, paths: Iterable[str]) -> Iterator[None]:
        self._temporary_roots.mkdir(parents=True, exist_ok=True)
        self._held.add(folder := Path(tempfile.mkdtemp(dir=self._temporary_roots)))
        try:
            for number, path in enumerate(paths):
                (folder / str(number)).symlink_to(path)
            yield
        finally:
            self._held.remove(folder)
            shutil.rmtree(folder)

    def drop_stale_roots(self) -> None:
        """Remove the temporary roots that a killed worker left."""
        for folder in set(self._temporary_roots.glob("*")) - self._held:
            shutil.rmtree(folder)

    async def _signed_closure(self, store: str, paths: Sequence[str]) -> Closure:
        closure = await self._closure(store, paths)
        for path, info in closure.items():
            if not info.signed_by(self._keys):
                raise ImageError(f"{path} is not signed by any of the worker's nix_trusted_keys")
        return closure

    async def _closure(self, store: str, paths: Sequence[str]) -> Closure:
        try:
            output = await self._nix("path-info", "--store", store, "--json", "--recursive", *paths)
        except NixError as error:
            if "is not valid" in str(error):
                raise ImageError(str(error).replace("is not valid", "is not there")) from None
            raise
        try:
            entries = json.loads(output)
            if isinstance(entries, dict):  # since Nix 2.19
                entries = [{**(info or {}), "path": path} for path, info in entries.items()]
            closure = {info.path: info for info in map(PathInfo.model_validate, entries)}
        except ValueError:
            raise NixError("nix path-info gave an answer of an unknown form") from None
        if lacking := set(paths).union(*(info.references for info in closure.values())) - closure.keys():
            raise ImageError(f"path {min(lacking)!r} is not there")
        return closure

    async def _nix(self, *arguments: str) -> bytes:
        return await nix(*self._options, *arguments, env=self._env)

    def _real(self, path: str) -> Path:
        return self._root / path.lstrip("/")


def _check_folder(cache: str) -> None:
    """Refuse a folder that is no cache yet. Nix would make one there, which its real writer could not fill."""
    url = urlsplit(cache)
    if url.scheme == "file" and not os.path.exists(f"{unquote(url.path)}/nix-cache-info"):
        raise NixError("there is no cache in that folder")


def size_of(closure: Closure) -> int:
    return sum(info.nar_size for info in closure.values())
