"""The shell scripts that pack and unpack a directory in a guest, with GNU's tar, BSD's or busybox's."""

import os
import re
import tarfile
from collections.abc import AsyncGenerator, Callable, Iterable
from contextlib import aclosing, suppress
from shlex import quote

from traforetto import errors
from traforetto.client import execs
from traforetto.client.transport.transport import Transport
from traforetto.common.api import limits

IN_FOLDER = 'case $1 in "~" | "~/"*) d=$HOME${1#"~"} ;; /*) d=$1 ;; *) d=./$1 ;; esac; unset TAR_OPTIONS; '
_PACK = IN_FOLDER + 'cd "$d" && LC_ALL=C COPYFILE_DISABLE=1 exec tar -cf - .'
# Until their own entries come, last, the folders that tar makes on the way are private.
_UNPACK = IN_FOLDER + 'cd "$d" && umask 077 && exec tar -xpof -'
_READ_SCRIPT = IN_FOLDER + "export d; exec /bin/sh -s"
# Prints `new` if it made the top, and the number of each folder that is a link, or somebody else's.
_PREPARE = """
[ -d "$d" ] || { mkdir -p "$d" && echo new; } || exit
cd "$d" || exit
[ -w . ] || [ ! -O . ] || { mode=$(stat -c %a . 2>/dev/null || stat -f %Lp .) && chmod u+rwx . && echo "mode$mode"; }
look() {
    if [ ! -d "$2" ]; then [ ! -e "$2" ] && [ ! -L "$2" ] || rm -f "$2"
    elif [ -L "$2" ] || [ ! -O "$2" ]; then echo "$1"
    elif [ ! -w "$2" ] || [ ! -x "$2" ]; then chmod u+rwx "$2"
    else printf '%s\\0' "$2" >&3
    fi
}
# busybox tells a root with no privileges that it may write anywhere.
open_up() { if [ "$(id -u)" = 0 ]; then xargs -0 chmod u+rwx; else cat; fi >/dev/null 2>&1; }
"""
# What tar says of files that change or go while it reads. The archive is sound all the same.
_HARMLESS = re.compile(
    r"tar: (.*(file changed as we read it|File removed before we read it|File shrank by .*|socket ignored"
    r"|No such file or directory)|Exiting with failure status .*|[Ee]rror exit delayed .*)"
)


class FolderUpload:
    """Unpacks an archive in a guest. It names no directory that is a link there, as tar would replace that."""

    def __init__(
        self,
        transport: Transport,
        path: str | os.PathLike[str],
        user: str | None,
        entries: list[tarfile.TarInfo],  # the top directory comes first
    ) -> None:
        self.entries = [entry for entry in entries if not entry.isdir()]
        self._folders = [entry for entry in entries if entry.isdir()]
        self._last_modes: dict[str, int] = {}  # of folders that have to stay open until tar has ended
        self._transport = transport
        self._path = os.fspath(path)
        self._user = user

    async def prepare(self) -> None:
        top, *folders = self._folders
        looks = (f"look {number} {quote('./' + entry.name)}" for number, entry in enumerate(folders))
        script = [_PREPARE, "exec 4>&1; { :", *looks, "echo end; } 3>&1 >&4 | { open_up; cat >/dev/null; }"]
        printed = set((await self._run_script(script)).split())
        if "end" not in printed:  # a pipe's status is that of its last part alone
            raise self._failure("the guest did not look at every folder")
        for number, entry in reversed(list(enumerate(folders))):
            if str(number) not in printed:
                self.entries.append(entry)
                if entry.mode & 0o700 != 0o700:
                    self._last_modes[entry.name], entry.mode = entry.mode, entry.mode | 0o700
        # A folder that was there keeps its own mode: it may be / or a home.
        for word in printed:
            if word == "new" or re.fullmatch("mode[0-7]{1,4}", word):
                self._last_modes["."] = top.mode if word == "new" else int(word[4:], 8)

    async def send(self, content: Callable[[], AsyncGenerator[bytes, None]]) -> None:
        words = ["/bin/sh", "-c", _UNPACK, "sh", self._path]
        tar = await execs.start_helper(self._transport, words, True, {"user": self._user})
        try:
            # If tar has already given up, its own error says more.
            with suppress(errors.InvalidStateError):
                await tar._send_input(content, eof=True)
            result = await tar.wait(max_output_bytes=1000)
        except BaseException:
            await self._transport.runtime.shielded(tar._abandon())
            raise
        try:
            await self._set_last_modes()
        except errors.FileError:
            if result.exit_code == 0:  # else tar's own error says more
                raise
        if result.exit_code != 0:
            raise self._failure(result.stderr)

    async def _set_last_modes(self) -> None:
        if self._last_modes:
            changes = (
                f"chmod {mode:04o} {quote('./' + name)} || code=1" for name, mode in self._last_modes.items()
            )
            await self._run_script(['cd "$d" || exit', "code=0", *changes, "exit $code"])

    async def _run_script(self, lines: Iterable[str]) -> str:
        words, script = ["/bin/sh", "-c", _READ_SCRIPT, "sh", self._path], os.fsencode("\n".join(lines))
        result = await execs.run(self._transport, words, script, 16 * limits.MIB, {"user": self._user})
        if result.exit_code != 0:
            raise self._failure(result.stderr[-1000:])
        return result.stdout

    def _failure(self, message: str) -> errors.FileError:
        return errors.FileError(f"cannot unpack into {self._path!r}: {message.strip()}")


async def packed(
    transport: Transport, path: str | os.PathLike[str], user: str | None
) -> AsyncGenerator[bytes, None]:
    options: execs.ExecOptions = {"user": user, "timeout_seconds": 6 * 3600}
    tar = await execs.start_helper(transport, ["/bin/sh", "-c", _PACK, "sh", path], False, options)
    message, unfinished, excused = "", "", False
    try:
        async with aclosing(tar.stream()) as outputs:
            async for output in outputs:
                if output.stream == "stdout":
                    yield output.data
                    continue
                *lines, unfinished = (unfinished[-8192:] + output.text).split("\n")
                faults = [line for line in lines if not _HARMLESS.fullmatch(line)]
                message = "\n".join([message, *faults])[:1000]
                excused |= len(faults) < len(lines)
    except BaseException:
        await transport.runtime.shielded(tar._abandon())
        raise
    message, code = (message + unfinished).strip(), (await tar.info()).exit_code
    if code != 0 and (message or not excused or code not in (1, 2)):
        raise errors.FileError(f"cannot pack {os.fspath(path)!r}: {message}")
