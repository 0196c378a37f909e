"""The API's file operations, each a shell script in the guest.

Bytes move through the guest's own `cat`, not SFTP: that is as fast as the channel, and works as any user sudo allows.
"""

import os
import posixpath
import re
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import AsyncExitStack, suppress

from traforetto.common.api import limits, models
from traforetto.common.api.errors import ApiError, Code
from traforetto.common.api.models import DirectoryQuery, FileEntry, FileInfo, FileQuery, Upload, UploadQuery
from traforetto.worker.exec import scripts
from traforetto.worker.files.checksum import Checksum
from traforetto.worker.files.listing import Listing, info_of
from traforetto.worker.ssh.channel import Channel, guest_unreachable
from traforetto.worker.ssh.pool import SshPool

_STALL_SECONDS = 60
_REMOVE_SECONDS = 600
_SMALL_LISTING_BYTES = 32 * limits.KIB
_STDERR_BYTES = 32 * limits.KIB
_HARMLESS = re.compile(r"(find|stat): .*\./.*: (No such file or directory|Not a directory|Permission denied)")
_ERRORS: dict[str, tuple[Code, str]] = {
    "missing": ("file_not_found", "does not exist"),
    "directory": ("is_a_directory", "is a folder"),
    "not_directory": ("not_a_directory", "is not a folder, or lies below a file"),
    "special": ("not_a_regular_file", "is not a regular file"),
    "denied": ("permission_denied", "is not open to the guest's user"),
    "not_empty": ("directory_not_empty", "is a folder with entries; add recursive=true"),
    "exists": ("file_exists", "is there already"),
    "taken": ("file_exists", "cannot be moved: a folder has the new name"),
    "dangling": ("file_not_found", "is a link into a folder that does not exist"),
    "full": ("disk_full", "cannot be written: the guest's disk is full"),
}
_STDERR_STATUSES = {
    "Permission denied": "denied",
    "not permitted": "denied",
    "Read-only": "denied",
    "Not a directory": "not_directory",
    "File exists": "not_directory",
    "not empty": "not_empty",
    "No space": "full",
    "uota exceeded": "full",
    "File too large": "full",
}

_NEED = "need() { for tool; do command -v $tool >/dev/null || refuse tool $tool; done; }"
# A path behind a directory that cannot be entered looks missing, so its nearest ancestor is asked.
_ABSENT = """
absent() {
    while [ ! -e "$p" ] && [ "${p%/*}" != "$p" ]; do p=${p%/*}; done
    [ -d "$p" ] && [ ! -x "$p" ] && refuse denied
    refuse missing
}"""
_DOWNLOAD = f"""{_ABSENT}
[ -e "$p" ] || absent
[ ! -d "$p" ] || refuse directory
[ -f "$p" ] || refuse special
[ -r "$p" ] || refuse denied
need cat
say ok
exec cat "$p"
"""
_FIND_TARGET = """
case $p in /*) ;; *) p=${PWD%/}/${p#./} ;; esac
asked=$p
if [ -L "$p" ]; then
    need readlink
    target=$(readlink -f "$p" && echo .) || refuse dangling
    p=${target%??}
fi
temporary=${p%/*}/$name
# Only Linux's sync takes a file's name. The bytes reach the device before the name does.
flush() { [ ! -d /proc/self ] || ! command -v sync >/dev/null || sync "$1"; }
old_mode() { [ -n "$mode" ] || [ ! -e "$p" ] || mode=$(stat -c %a "$p" 2>/dev/null || stat -f %Lp "$p"); }
commit() {
    if flush "$temporary" && old_mode && { [ -z "$mode" ] || chmod "$mode" "$temporary"; } && mv -f "$temporary" "$p"
    then
        flush "${p%/*}/" 2>/dev/null  # not every file system can sync a directory
        exit 0
    fi
    rm -f "$temporary"
    exit 1
}"""
# A broken connection also ends `cat`'s input, so only the right size or a second script may commit.
_UPLOAD = f"""{_FIND_TARGET}
case $p in */) refuse directory ;; esac
[ ! -d "$p" ] || refuse directory
[ ! -e "$p" ] || [ -f "$p" ] || refuse special
[ ! -e "$p" ] || [ -w "$p" ] || refuse denied
need cat wc mv
[ ! -e "$p" ] || need stat chmod
[ -d "${{p%/*}}/" ] || problem=$(mkdir -p "${{p%/*}}" 2>&1) || refuse failed "$problem"
{{ true >"$temporary"; }} 2>/dev/null || refuse failed "$({{ true >"$temporary"; }} 2>&1)"
say ok "$asked"
if cat >"$temporary"; then
    [ -n "$size" ] || exit 0
    count=$(wc -c <"$temporary") && [ $count -eq "$size" ] && commit
fi
rm -f "$temporary"
exit 1
"""
_ENTER = f"""{_ABSENT}
[ -e "$p" ] || absent
[ -d "$p" ] || refuse not_directory
[ -r "$p" ] && cd "$p" 2>/dev/null || refuse denied
say ok "$PWD"
"""
_FORMAT = """
if [ -d /proc/self ]; then set -- -c '%n//%f/%s/%Y/%U/%G//'; else set -- -f '%N//%Xp/%z/%m/%Su/%Sg//'; fi"""
_LIST = f"""need find stat{_ENTER}{_FORMAT}
exec find . -mindepth 1 -maxdepth "$depth" -exec stat "$@" {{}} +
"""
_WHOLE_PATH = """
case $p in /*) ;; *) p=${PWD%/}/${p#./} ;; esac
while [ "$p" != / ] && [ "${p%/}" != "$p" ]; do p=${p%/}; done"""
_DESCRIBE = f"""{_WHOLE_PATH}{_FORMAT}
[ ! -L "$p" ] || need readlink
say ok
stat "$@" "$p" || exit
[ ! -L "$p" ] || {{ printf '\\000'; readlink "$p" || exit; printf '\\000'; stat -L "$@" "$p" 2>/dev/null; }}
exit 0
"""
_STAT = f"""need stat{_ABSENT}
[ -e "$p" ] || [ -L "$p" ] || absent{_DESCRIBE}"""
_MAKE_DIRECTORY = f"""need mkdir stat
[ ! -d "$p" ] || refuse exists
problem=$(mkdir -p ${{mode:+-m "$mode"}} "$p" 2>&1) || refuse failed "$problem"{_DESCRIBE}"""
# `mv` would put it inside a directory that is there, where a rename replaces an empty one.
_MOVE = f"""need mkdir mv stat{_ABSENT}
[ -e "$p" ] || [ -L "$p" ] || absent{_WHOLE_PATH}
from=$p p=$to{_WHOLE_PATH}
device_of() {{ stat -c %d "${{1%/*}}/" 2>/dev/null || stat -f %d "${{1%/*}}/"; }}
if [ "$from" != "$p" ]; then
    if [ -d "$p" ]; then
        [ -d "$from" ] && [ ! -L "$from" ] && [ ! -L "$p" ] && [ ! "$from" -ef "$p" ] || refuse taken
        rmdir "$p" 2>/dev/null || refuse taken
    elif [ -e "$p" ] && [ ! -d "$from" ] && [ "$(device_of "$from")" != "$(device_of "$p")" ]; then
        # Between file systems, mv removes the old file before it knows that the new one fits.
        temporary=${{p%/*}}/$name
        problem=$(mv "$from" "$temporary" 2>&1) || {{ rm -f "$temporary"; refuse failed "$problem"; }}
        problem=$(mv -f "$temporary" "$p" 2>&1) || {{ mv "$temporary" "$from"; refuse failed "$problem"; }}
        from=
    fi
    [ -z "$from" ] || problem=$(mkdir -p "${{p%/*}}/" 2>&1 && mv -f "$from" "$p" 2>&1) || refuse failed "$problem"
fi{_DESCRIBE}"""
_REMOVE = f"""{_ABSENT}
[ -e "$p" ] || [ -L "$p" ] || absent
say ok
# With a slash at its end, a link's name means the directory that it points to.
while [ "$p" != / ] && [ "${{p%/}}" != "$p" ]; do p=${{p%/}}; done
if [ -L "$p" ] || [ ! -d "$p" ]; then exec rm -f "$p"; fi
[ -n "$recursive" ] || exec rmdir "$p"
rm -rf "$p" 2>/dev/null && exit
# Read-only directories, as in Go's module cache, have to be opened first.
case $p in / | */. | */..) ;; *) find "$p" -type d ! -perm -700 -exec chmod u+rwx {{}} ';' 2>/dev/null ;; esac
exec rm -rf "$p"
"""


async def upload(ssh: SshPool, query: UploadQuery, body: AsyncIterator[bytes], size: int | None) -> Upload:
    variables = f"name={_temporary_name()} mode={_mode_of(query)} size={'' if size is None else size}\n"
    # The first chunk comes first, so that a body that was lost on the way changes nothing.
    chunk = await anext(body, None)
    channel, path = await _start(ssh, query, variables + _UPLOAD)
    checksum, written = Checksum(channel.window_bytes), 0
    try:
        while chunk is not None:
            await checksum.add(chunk)
            written += len(chunk)
            async with ssh.responding_within(_STALL_SECONDS):
                if not await channel.write(chunk):
                    break
            chunk = await anext(body, None)
        await _succeed(ssh, channel, query, _STALL_SECONDS)
        if chunk is not None:
            raise guest_unreachable("the guest stopped taking the file")
        if size is None:
            channel, _ = await _start(ssh, query, f"{variables}{_FIND_TARGET}\nsay ok\ncommit")
            await _succeed(ssh, channel, query, _STALL_SECONDS)
    except BaseException as error:
        channel.close()
        if isinstance(error, Exception):
            with suppress(ApiError):
                script = _script(query, f'{variables}{_FIND_TARGET}\nrm -f "$temporary"')
                await scripts.run_script(ssh, script, 5, query.user)
        raise
    return Upload(path=posixpath.normpath(path), size=written, sha256=await checksum.finish())


async def download(ssh: SshPool, query: FileQuery) -> AsyncGenerator[bytes, None]:
    """Yield empty bytes as soon as the file is known to be there, and then its content."""
    channel, _ = await _start(ssh, query, _DOWNLOAD)
    try:
        yield b""
        async for data in _output(ssh, channel):
            yield data
        if channel.outcome is None or channel.outcome.code != 0:
            raise guest_unreachable("the guest did not send the whole file")
    finally:
        if channel.outcome is None:
            channel.send_signal("KILL")
        channel.close()


async def list_directory(ssh: SshPool, query: DirectoryQuery) -> AsyncGenerator[list[FileEntry], None]:
    """Yield a directory's entries in batches, sorted by name, once the guest has listed them all."""
    channel, _ = await _start(ssh, query, f"depth={query.depth:d}\n{_LIST}")
    listing, stderr = Listing(), bytearray()
    async with AsyncExitStack() as stack:
        try:
            async with ssh.responding_within(_REMOVE_SECONDS):
                async for data in _output(ssh, channel, stderr):
                    if listing.size <= _SMALL_LISTING_BYTES < listing.size + len(data):
                        await stack.enter_async_context(ssh.budget.listings)
                    listing.add(data)
        finally:
            if channel.outcome is None:
                channel.send_signal("KILL")
            channel.close()
        if channel.outcome is None:
            raise guest_unreachable("the guest did not list the whole folder")
        if channel.outcome.code != 0:
            _check_stderr(query, stderr)
        for batch in listing.batches():
            yield batch
            await ssh.budget.pacer.next_step()


def _check_stderr(query: DirectoryQuery, stderr: bytearray) -> None:
    """Raise if a listing failed. An entry that has just gone, or a closed subdirectory, is no failure."""
    *lines, _ = stderr.decode(errors="replace").split("\n")
    faults = [line for line in lines if not _HARMLESS.fullmatch(line)]
    if faults or not lines:
        cause = faults[0][:200] if faults else "find or stat failed"
        raise ApiError("file_error", f"path: {query.path!r} could not be listed whole: {cause}")


async def remove(ssh: SshPool, query: models.RemoveQuery) -> None:
    channel, _ = await _start(ssh, query, f"recursive={'yes' if query.recursive else ''}\n{_REMOVE}")
    await _succeed(ssh, channel, query, _REMOVE_SECONDS)


async def stat(ssh: SshPool, query: FileQuery) -> FileInfo:
    return await _described(ssh, query, _STAT)


async def make_directory(ssh: SshPool, query: UploadQuery) -> FileInfo:
    return await _described(ssh, query, f"mode={_mode_of(query)}\n{_MAKE_DIRECTORY}")


async def move(ssh: SshPool, query: models.MoveQuery) -> FileInfo:
    # Between file systems it is a copy, which may take long.
    script = f"to={scripts.path_word(query.to)} name={_temporary_name()}\n{_MOVE}"
    return await _described(ssh, query, script, _REMOVE_SECONDS)


async def readable_directory(ssh: SshPool, query: FileQuery) -> str:
    """Check that a directory can be read, and return its absolute path."""
    channel, path = await _start(ssh, query, _ENTER)
    await _succeed(ssh, channel, query, _STALL_SECONDS)
    return path


async def _described(
    ssh: SshPool, query: FileQuery, body: str, seconds: float = scripts.START_SECONDS
) -> FileInfo:
    channel, _ = await _start(ssh, query, body, seconds)
    return info_of(await _succeed(ssh, channel, query, _STALL_SECONDS))


def _temporary_name() -> str:
    return f".traforetto-{os.urandom(8).hex()}"


def _mode_of(query: UploadQuery) -> str:
    return f"{int(query.mode, 8):04o}" if query.mode else ""


def _script(query: FileQuery, body: str) -> str:
    return f"export LC_ALL=C\n{_NEED}\np={scripts.path_word(query.path)}\n{body}"


async def _start(
    ssh: SshPool, query: FileQuery, body: str, seconds: float = scripts.START_SECONDS
) -> tuple[Channel, str]:
    channel, status = await scripts.start_script(ssh, _script(query, body), query.user, seconds=seconds)
    if status.word != "ok":
        channel.close()
        raise _file_error(query.path, status.word, status.detail)
    return channel, status.detail


async def _succeed(ssh: SshPool, channel: Channel, query: FileQuery, seconds: float) -> bytes:
    async with ssh.responding_within(seconds):
        finished = await scripts.finish(ssh, channel)
    if finished.code != 0:
        raise _file_error(query.path, "failed", finished.error_text)
    return finished.stdout


async def _output(ssh: SshPool, channel: Channel, stderr: bytearray | None = None) -> AsyncIterator[bytes]:
    """Yield standard output. The start of standard error is added to `stderr`."""
    channel.end_input()
    while True:
        async with ssh.responding_within(_STALL_SECONDS):
            chunk = await channel.read()
        if chunk is None:
            return
        if chunk[0] == "stdout":
            yield chunk[1]
        elif stderr is not None:
            stderr += chunk[1][: _STDERR_BYTES - len(stderr)]


def _file_error(path: str, word: str, error_text: str = "") -> ApiError:
    if word == "tool":
        message = f"path: {path!r} needs the program {error_text[:20]}, which the guest lacks"
        return ApiError("file_error", message)
    cause = error_text.strip().rpartition(": ")[2][:200]
    word = next((known for text, known in _STDERR_STATUSES.items() if text in cause), word)
    code, meaning = _ERRORS.get(word, ("file_error", f"was refused by the guest: {cause}"))
    return ApiError(code, f"path: {path!r} {meaning}")
