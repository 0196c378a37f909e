"""What a build does inside one sandbox, with its shell and its tar."""

import posixpath
from collections.abc import AsyncGenerator, Callable, Iterator
from contextlib import aclosing, suppress
from shlex import quote
from typing import IO, NamedTuple

from traforetto import errors
from traforetto.client.archive import tar_of
from traforetto.client.builder.sources import SourceItem
from traforetto.client.execs import AsyncExec, ExecOptions
from traforetto.client.sandbox import AsyncSandbox
from traforetto.common.api import limits

_KEPT_OUTPUT_CHARS = 4000
_TOOLS = {"PATH": "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin", "LC_ALL": "C"}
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


class StepError(Exception):
    def __init__(self, cause: str, output: str = "") -> None:
        super().__init__(cause)
        self.output = output


class Owner(NamedTuple):
    uid: int
    gid: int


class BuildSandbox:
    def __init__(self, sandbox: AsyncSandbox) -> None:
        self.sandbox = sandbox
        self._root: str | None = "root"  # None where the guest has one account, which then owns all

    async def run(
        self,
        words: list[str],
        env: dict[str, str],
        workdir: str,
        user: str | None,
        show: Callable[[str], object],
    ) -> None:
        """Raises Failed, with the end of its output."""
        plain = {name: value for name, value in env.items() if name.isascii() and name.isidentifier()}
        if others := [f"{name}={value}" for name, value in env.items() if name not in plain]:
            words = ["/usr/bin/env", *others, *words]
        if user is not None and user.isdigit() and not await self._row("/etc/passwd", 2, user):
            user += ":0"
        running, tail = await self._start(words, {"env": plain, "workdir": workdir, "user": user}), ""
        async with aclosing(running.stream()) as outputs:
            async for output in outputs:
                show(output.text)
                tail = (tail + output.text)[-_KEPT_OUTPUT_CHARS:]
        if (ended := await running.info()).exit_code != 0:
            cause = (
                "it ran out of memory; give the build more"
                if ended.reason
                else f"it exited with {ended.exit_code}"
            )
            raise StepError(cause, tail)

    async def owner(self, text: str) -> Owner:
        """As `--chown` has it."""
        user, _, group = text.partition(":")
        row = [user] * 4 if user.isdigit() else await self._row("/etc/passwd", 0, user)
        gid_row = (
            [group] * 3 if group.isdigit() else await self._row("/etc/group", 0, group) if group else None
        )
        row, gid_row = row or ["0"] * 4 * (user == "root"), gid_row or ["0"] * 3 * (group == "root")
        if not row or (group and not gid_row):
            raise StepError(f"the image has no {f'group {group!r}' if row else f'account {user!r}'}")
        return Owner(int(row[2]), int(gid_row[2] if gid_row else row[3]))

    async def make_folder(self, path: str, owner: Owner | None) -> None:
        await self._script(_folder_script(path, owner))

    async def is_folder(self, path: str) -> bool:
        return bool(await self._script(f"[ ! -d {quote(path)} ] || echo yes"))

    async def put(self, items: list[SourceItem], folder: str, owner: Owner | None) -> None:
        """tar would replace a link to a folder, so the archive names none such."""
        looks = (
            f"[ ! -L {(word := quote(posixpath.join(folder, item.entry.name)))} ] || [ ! -d {word} ] || echo {number}"
            for number, item in enumerate(items)
            if item.entry.isdir()
        )
        links = set((await self._script("\n".join([_folder_script(folder, owner), *looks]))).split())
        items = [item for number, item in enumerate(items) if str(number) not in links]
        tar = await self._start(["/bin/sh", "-c", _UNPACK, "sh", folder], {"env": _TOOLS}, interactive=True)
        with suppress(errors.InvalidStateError):  # it has given up, and says why
            await tar._send_input(lambda: self._pulled(tar_of(items)), eof=True)
        if (result := await tar.wait(max_output_bytes=_KEPT_OUTPUT_CHARS)).exit_code != 0:
            raise StepError(f"the image's tar could not unpack the files: {_last_words(result.stderr)}")

    async def names_in(self, path: str) -> list[str]:
        with suppress(errors.PathNotFoundError, errors.PathNotDirectoryError):
            await self._script("")  # which finds out whether there is a root
            return [entry.name for entry in await self.sandbox.files.list(path, user=self._root)]
        return []

    async def pack(self, path: str, target: IO[bytes]) -> bool:
        """Whether it is there."""
        return await self._capture(_PACK, path, target, "the image's tar could not read the files")

    async def fetch(self, url: str, target: IO[bytes]) -> None:
        """From a sandbox, so that a Dockerfile reaches no more than its network policy allows."""
        await self._capture(_FETCH, url, target, "it could not be downloaded")

    async def _capture(self, script: str, argument: str, target: IO[bytes], failure: str) -> bool:
        running, complaint = await self._start(["/bin/sh", "-c", script, "sh", argument], {"env": _TOOLS}), ""
        async with aclosing(running.stream()) as outputs:
            async for output in outputs:
                if output.stream == "stdout":
                    target.write(output.data)
                else:
                    complaint = (complaint + output.text)[-_KEPT_OUTPUT_CHARS:]
        if (code := (await running.info()).exit_code) != 0 and (script, code) != (_PACK, _ABSENT):
            raise StepError(f"{failure}: {_last_words(complaint)}")
        return code == 0

    async def _start(self, words: list[str], options: ExecOptions, *, interactive: bool = False) -> AsyncExec:
        """As root, unless the options name another user."""
        user = options.get("user")
        as_root = user is None or not set(user.split(":")) - {"root", "0"}
        try:
            given: ExecOptions = {"workdir": "/", **options, "user": self._root if as_root else user}
            return await self.sandbox.exec(words, interactive=interactive, **given)
        except errors.InvalidRequestError as error:
            if error.code != "invalid_user" or not as_root or self._root is None:
                raise
        self._root = None
        return await self._start(words, options, interactive=interactive)

    async def _script(self, script: str) -> str:
        running = await self._start(["/bin/sh", "-s"], {"env": _TOOLS}, interactive=True)
        with suppress(errors.InvalidStateError):
            await running._send_input(script.encode(errors="surrogateescape"), eof=True)
        if (result := await running.wait(max_output_bytes=16 * limits.MIB)).exit_code != 0:
            raise StepError(_last_words(result.stderr))
        return result.stdout

    async def _row(self, table: str, column: int, wanted: str) -> list[str] | None:
        with suppress(errors.FileError):
            text = (await self.sandbox.files.read_bytes(table, max_bytes=4 * limits.MIB)).decode(
                errors="replace"
            )
            rows = (line.split(":") for line in text.split("\n"))
            return next((row for row in rows if len(row) >= 4 and row[column] == wanted), None)
        return None

    async def _pulled(self, chunks: Iterator[bytes]) -> AsyncGenerator[bytes, None]:
        while (chunk := await self.sandbox._runtime.offload(lambda: next(chunks, None))) is not None:
            yield chunk


def _last_words(complaint: str) -> str:
    return "; ".join(complaint.strip().split("\n")[-3:])[-600:]


def _folder_script(path: str, owner: Owner | None) -> str:
    """Only the folders that it makes get the owner."""
    parts = [part for part in path.split("/") if part]
    lines = ["set -e"]
    for word in (quote("/" + "/".join(parts[:length])) for length in range(1, len(parts) + 1)):
        give = f" && chown {owner.uid}:{owner.gid} {word}" if owner and any(owner) else ""
        lines.append(f"[ -d {word} ] || {{ mkdir -m 755 {word}{give}; }} || exit")
    return "\n".join(lines)
