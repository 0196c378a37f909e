"""What an image build does inside one sandbox: run a command, and move files with the guest's own sh and tar."""

import posixpath
from collections.abc import AsyncGenerator, Callable, Iterator
from contextlib import aclosing, suppress
from shlex import quote
from typing import IO

from traforetto import errors
from traforetto.client.archive import tar_of
from traforetto.client.builder.sources import SourceItem
from traforetto.client.builder.stage import DEFAULT_PATH
from traforetto.client.execs import AsyncExec, ExecOptions
from traforetto.client.sandbox import AsyncSandbox
from traforetto.common.api import limits

_KEPT_OUTPUT_CHARS = 4000
_TOOL_OPTIONS: ExecOptions = {"workdir": "/", "env": {"PATH": DEFAULT_PATH, "LC_ALL": "C"}}
# Only GNU's tar knows extended attributes.
_TAR = """unset TAR_OPTIONS; set -f; x=
case $(tar --version 2>/dev/null) in *GNU*) x='--xattrs --xattrs-include=*' ;; esac; """
_UNPACK = _TAR + 'cd "$1" && exec tar $x -xpf -'
_PACK = _TAR + (
    '[ -e "$1" ] || exit 100; [ "$1" != / ] || x="$x --exclude=./proc --exclude=./sys --exclude=./dev"; '
    'if [ -d "$1" ]; then cd "$1" && exec tar $x -cf - .; else cd "${1%/*}/" && exec tar $x -chf - "./${1##*/}"; fi'
)
_ABSENT = 100
_FETCH = """
if command -v curl >/dev/null; then exec curl -fsSL -g --proto =http,https -- "$1"
elif command -v python3 >/dev/null; then
    exec python3 -c 'import shutil, sys, urllib.request as request
response = request.urlopen(sys.argv[1])
shutil.copyfileobj(response, sys.stdout.buffer)
if getattr(response, "length", None): sys.exit("the server closed the connection early")' "$1"
else exec wget -qO- -- "$1"; fi"""

Owner = tuple[int, int]  # uid and gid


class StepError(Exception):
    def __init__(self, cause: str, output: str = "") -> None:
        super().__init__(cause)
        self.output = output


class BuildSandbox:
    def __init__(self, sandbox: AsyncSandbox) -> None:
        self.sandbox = sandbox
        self._root: str | None = "root"  # None where the guest has one account, which then owns all

    async def run(
        self,
        argv: list[str],
        env: dict[str, str],
        workdir: str,
        user: str | None,
        show: Callable[[str], object],
    ) -> None:
        """Run a RUN's command. Raises StepError, with the end of its output."""
        plain = {name: value for name, value in env.items() if name.isascii() and name.isidentifier()}
        if others := [f"{name}={value}" for name, value in env.items() if name not in plain]:
            argv = ["/usr/bin/env", *others, *argv]
        if user is not None and user.isdigit() and not await self._row("/etc/passwd", 2, user):
            user += ":0"
        running, tail = await self._start(argv, {"env": plain, "workdir": workdir, "user": user}), ""
        async with aclosing(running.stream()) as outputs:
            async for output in outputs:
                show(output.text)
                tail = (tail + output.text)[-_KEPT_OUTPUT_CHARS:]
        if (ended := await running.info()).exit_code != 0:
            if ended.reason:
                raise StepError("it ran out of memory; give the build more", tail)
            raise StepError(f"it exited with {ended.exit_code}", tail)

    async def owner(self, text: str) -> Owner:
        """Look up `USER[:GROUP]` in the image, as `--chown` does."""
        user, _, group = text.partition(":")
        account = [user] * 4 if user.isdigit() else await self._row("/etc/passwd", 0, user)
        if account is None and user != "root":
            raise StepError(f"the image has no account {user!r}")
        uid, gid = account[2:4] if account else ("0", "0")
        if group.isdigit():
            gid = group
        elif group:
            row = await self._row("/etc/group", 0, group)
            if row is None and group != "root":
                raise StepError(f"the image has no group {group!r}")
            gid = row[2] if row else "0"
        return int(uid), int(gid)

    async def make_folders(self, paths: list[str], user: str | None) -> None:
        owner = await self.owner(user) if user else None
        for path in paths:
            await self._script(_folder_script(path, owner))

    async def is_folder(self, path: str) -> bool:
        return bool(await self._script(f"[ ! -d {quote(path)} ] || echo yes"))

    async def put(self, items: list[SourceItem], folder: str, owner: Owner | None) -> None:
        """Unpack the items in a folder. tar would replace a link to a folder, so the archive leaves those out."""
        link_checks = (
            f"[ ! -L {(word := quote(posixpath.join(folder, item.entry.name)))} ] || [ ! -d {word} ] || echo {number}"
            for number, item in enumerate(items)
            if item.entry.isdir()
        )
        links = set((await self._script("\n".join([_folder_script(folder, owner), *link_checks]))).split())
        items = [item for number, item in enumerate(items) if str(number) not in links]
        tar = await self._start(["/bin/sh", "-c", _UNPACK, "sh", folder], {}, interactive=True)
        with suppress(errors.InvalidStateError):  # it has given up, and says why
            await tar._send_input(lambda: self._offloaded(tar_of(items)), eof=True)
        if (result := await tar.wait(max_output_bytes=_KEPT_OUTPUT_CHARS)).exit_code != 0:
            raise StepError(f"the image's tar could not unpack the files: {_last_lines(result.stderr)}")

    async def names_in(self, path: str) -> list[str]:
        with suppress(errors.PathNotFoundError, errors.PathNotDirectoryError):
            await self._script("")  # which finds out whether there is a root
            return [entry.name for entry in await self.sandbox.files.list(path, user=self._root)]
        return []

    async def pack(self, path: str, target: IO[bytes]) -> bool:
        """Write a tar archive of a path to `target`, and say whether the path is there."""
        return await self._capture(_PACK, path, target, "the image's tar could not read the files")

    async def fetch(self, url: str, target: IO[bytes]) -> None:
        """Download a URL from inside the sandbox, so that a Dockerfile reaches no more than its network allows."""
        await self._capture(_FETCH, url, target, "it could not be downloaded")

    async def _capture(self, script: str, argument: str, target: IO[bytes], failure: str) -> bool:
        running, stderr = await self._start(["/bin/sh", "-c", script, "sh", argument], {}), ""
        async with aclosing(running.stream()) as outputs:
            async for output in outputs:
                if output.stream == "stdout":
                    target.write(output.data)
                else:
                    stderr = (stderr + output.text)[-_KEPT_OUTPUT_CHARS:]
        if (code := (await running.info()).exit_code) != 0 and (script, code) != (_PACK, _ABSENT):
            raise StepError(f"{failure}: {_last_lines(stderr)}")
        return code == 0

    async def _start(self, argv: list[str], options: ExecOptions, *, interactive: bool = False) -> AsyncExec:
        """Start a command as root and with `_TOOL_OPTIONS`, unless the options say otherwise."""
        user = options.get("user")
        as_root = user is None or not set(user.split(":")) - {"root", "0"}
        try:
            given: ExecOptions = {**_TOOL_OPTIONS, **options, "user": self._root if as_root else user}
            return await self.sandbox.exec(argv, interactive=interactive, **given)
        except errors.InvalidRequestError as error:
            if error.code != "invalid_user" or not as_root or self._root is None:
                raise
        self._root = None
        return await self._start(argv, options, interactive=interactive)

    async def _script(self, script: str) -> str:
        running = await self._start(["/bin/sh", "-s"], {}, interactive=True)
        with suppress(errors.InvalidStateError):
            await running._send_input(script.encode(errors="surrogateescape"), eof=True)
        if (result := await running.wait(max_output_bytes=16 * limits.MIB)).exit_code != 0:
            raise StepError(_last_lines(result.stderr))
        return result.stdout

    async def _row(self, table: str, column: int, wanted: str) -> list[str] | None:
        with suppress(errors.FileError):
            data = await self.sandbox.files.read_bytes(table, max_bytes=4 * limits.MIB)
            rows = (line.split(":") for line in data.decode(errors="replace").split("\n"))
            return next((row for row in rows if len(row) >= 4 and row[column] == wanted), None)
        return None

    async def _offloaded(self, chunks: Iterator[bytes]) -> AsyncGenerator[bytes, None]:
        while (chunk := await self.sandbox._runtime.offload(lambda: next(chunks, None))) is not None:
            yield chunk


def _last_lines(stderr: str) -> str:
    return "; ".join(stderr.strip().split("\n")[-3:])[-600:]


def _folder_script(path: str, owner: Owner | None) -> str:
    """A script that makes a folder and its parents. Only those that it makes get the owner."""
    parts = [part for part in path.split("/") if part]
    lines = ["set -e"]
    for word in (quote("/" + "/".join(parts[:length])) for length in range(1, len(parts) + 1)):
        give = f" && chown {owner[0]}:{owner[1]} {word}" if owner and any(owner) else ""
        lines.append(f"[ -d {word} ] || {{ mkdir -m 755 {word}{give}; }} || exit")
    return "\n".join(lines)
