"""The reconciler's private clone of the branch that it follows.

The repository is not trusted: nothing in it is run, and all of it is bounded.
"""

import fcntl
import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from traforetto.common.api.limits import MIB
from traforetto.common.subprocesses import OutputTooLargeError, environment_without_secrets, run_subprocess
from traforetto.reconciler.source import GitSource

MAX_FILES = 100_000
MAX_CHECKOUT_BYTES = 1024 * MIB
_MAX_FETCH_BYTES = 2048 * MIB
_MAX_OUTPUT_BYTES = 32 * MIB
_SECONDS = 600
_PREFIX = "traforetto-clone-"
_TIP = "refs/heads/followed"
_SETTINGS = {
    "core.hooksPath": os.devnull,
    "core.fsmonitor": "false",
    "core.symlinks": "true",
    "fetch.unpackLimit": "1",  # so that a fetch is one file, whose size is limited
    "gc.autoDetach": "false",
    "maintenance.autoDetach": "false",
    "http.lowSpeedLimit": "1",
    "http.lowSpeedTime": "60",
}
# A process's arguments are public, so a login goes by way of the environment.
_LOGIN_HELPER = """!f() { printf 'username=%s\\npassword=%s\\n' "$CLONE_USER" "$CLONE_PASSWORD"; }; f"""
_GIT_VARIABLES_KEPT = ("GIT_SSH", "GIT_SSL_", "GIT_CONFIG_", "GIT_ASKPASS", "GIT_EXEC_PATH", "GIT_PROXY_")


class ReconcileError(Exception):
    """A fetch failed or a commit is broken, in words for the repository's owner. The reconciler goes on."""


class TreeEntry(NamedTuple):
    mode: str
    object_id: str
    size: int

    @property
    def is_file(self) -> bool:
        return self.mode.startswith("100")

    @property
    def is_folder(self) -> bool:
        return self.mode == "040000"


class Clone:
    def __init__(self, source: GitSource, folder: Path) -> None:
        self.source = source
        self.folder = folder
        self.git_dir = folder / "repository.git"

    async def fetch(self) -> str:
        """Fetch the branch, and return the commit at its tip."""
        try:
            await self._fetch(f"+refs/heads/{self.source.branch}:{_TIP}")
            return (await self._git("rev-parse", "--verify", f"{_TIP}^{{commit}}")).decode().strip()
        except (ReconcileError, OSError) as error:
            raise ReconcileError(f"cannot fetch {self.source.branch} of {self.source.url}: {error}") from None

    async def obtain(self, commit: str) -> bool:
        """Fetch a commit that the branch may have left behind, and say whether it is here now."""
        for attempt in (lambda: self._git("cat-file", "-e", commit), lambda: self._fetch(commit)):
            with suppress(ReconcileError):
                await attempt()
                return True
        return False

    async def history(self, tip: str, limit: int, after: str | None = None) -> list[str]:
        """The commits that the branch has been at, newest first. With `after`, only those that descend from it."""
        span = ["--ancestry-path", f"{after}..{tip}"] if after else [tip]
        return (await self._git("rev-list", "--first-parent", f"--max-count={limit}", *span)).decode().split()

    async def is_ancestor(self, older: str, newer: str) -> bool:
        with suppress(ReconcileError):
            await self._git("merge-base", "--is-ancestor", older, newer)
            return True
        return False

    async def entry(self, commit: str, path: str) -> TreeEntry | None:
        """The entry at a path of a commit. No link is followed."""
        return _entries(await self._git("ls-tree", "-z", "-l", commit, "--", path)).get(os.fsencode(path))

    async def files(self, commit: str, folder: str) -> dict[bytes, TreeEntry]:
        """Every file below a folder. Raises if they are too many or too large to check out."""
        found = _entries(await self._git("ls-tree", "-z", "-l", "-r", f"{commit}:{folder}"))
        if len(found) > MAX_FILES or sum(entry.size for entry in found.values()) > MAX_CHECKOUT_BYTES:
            raise ReconcileError(f"it is over {MAX_FILES:,} files or {MAX_CHECKOUT_BYTES // MIB:,} MiB")
        return found

    async def read(self, entry: TreeEntry) -> bytes:
        return await self._git("cat-file", "blob", entry.object_id)

    async def check_out(self, commit: str, folder: str, into: Path) -> None:
        """Write a folder's files into `into`. Git refuses a path that would lead out, and writes through no link."""
        into.mkdir()
        paths = {"GIT_WORK_TREE": str(into), "GIT_INDEX_FILE": f"{into}.index"}
        await self._git("read-tree", "--reset", "-u", f"{commit}:{folder}", variables=paths)

    async def _fetch(self, refspec: str) -> None:
        attributes = self.git_dir / "info" / "attributes"
        if not attributes.exists():
            await self._git("init", "--quiet", "--bare", "--template=")
            attributes.parent.mkdir(exist_ok=True)
            # These win over the repository's, which could name a filter program of the user's.
            attributes.write_text("* -filter -text -ident -working-tree-encoding\n")
        options = ("--quiet", "--no-tags", "--no-recurse-submodules", "--update-shallow")
        await self._git("fetch", *options, "--", self.source.url, refspec)

    async def _git(self, *arguments: str, variables: Mapping[str, str] | None = None) -> bytes:
        settings, login = list(_SETTINGS.items()), {}
        if self.source.login is not None:
            site = "/".join(self.source.url.split("/")[:3])
            settings += [("credential.helper", ""), (f"credential.{site}.helper", _LOGIN_HELPER)]
            login = dict(zip(("CLONE_USER", "CLONE_PASSWORD"), self.source.login, strict=True))
        flags = [word for name, value in settings for word in ("-c", f"{name}={value}")]
        script = f'umask 022; ulimit -f {_MAX_FETCH_BYTES // 512} 2>/dev/null; exec git "$@"'
        argv = ["/bin/sh", "-c", script, "sh", *flags, *arguments]
        env = _environment(self.git_dir) | login | dict(variables or {})
        try:
            done = await run_subprocess(argv, env=env, cwd="/", timeout=_SECONDS, max_bytes=_MAX_OUTPUT_BYTES)
        except TimeoutError:
            raise ReconcileError(f"git took over {_SECONDS} s") from None
        except OutputTooLargeError:
            raise ReconcileError(f"its list of files is over {_MAX_OUTPUT_BYTES // MIB} MiB") from None
        except OSError as error:
            raise ReconcileError(f"cannot run git: {error.strerror}") from None
        if (code := done.returncode) != 0:
            lines = done.stderr[:1000].decode(errors="replace").strip().partition("\n\n")[0].splitlines()
            cause = "; ".join(line.removeprefix("fatal: ") for line in lines) or f"git exited with {code}"
            raise ReconcileError("git is not installed" if code == 127 else cause)
        return done.stdout


@contextmanager
def cloned(source: GitSource) -> Iterator[Clone]:
    """Make a clone in a temporary folder, and remove those that killed reconcilers have left."""
    for left in Path(tempfile.gettempdir()).glob(f"{_PREFIX}*"):
        with suppress(OSError):
            if left.lstat().st_uid == os.getuid():
                with (left / "lock").open("rb") as lock:
                    fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    shutil.rmtree(left)
    with (
        tempfile.TemporaryDirectory(prefix=_PREFIX, ignore_cleanup_errors=True) as name,
        (Path(name) / "new").open("wb") as held,
    ):
        fcntl.flock(held, fcntl.LOCK_EX)
        os.rename(held.name, Path(name) / "lock")
        yield Clone(source, Path(name))


def _environment(git_dir: Path) -> dict[str, str]:
    """Git's environment. A hook that starts a reconciler passes on GIT_DIR and the like, which would mislead it."""
    kept = {
        name: value
        for name, value in environment_without_secrets().items()
        if name.startswith(_GIT_VARIABLES_KEPT) or not name.startswith("GIT_")
    }
    return kept | {
        "GIT_DIR": str(git_dir),
        "GIT_ALLOW_PROTOCOL": "file:git:http:https:ssh",
        "GIT_LITERAL_PATHSPECS": "1",
        "GIT_TERMINAL_PROMPT": "0",
        "LC_ALL": "C",
    }


def _entries(listing: bytes) -> dict[bytes, TreeEntry]:
    found = {}
    for line in listing.split(b"\0")[:-1]:
        metadata, _, path = line.partition(b"\t")
        mode, _, object_id, size = metadata.decode().split()
        found[path] = TreeEntry(mode, object_id, int(size) if size.isdigit() else 0)
    return found
