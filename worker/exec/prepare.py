"""Runs a create's `prepare` command in the new guest, while the create's response is on its way."""

from collections.abc import Mapping, Sequence
from contextlib import suppress

from traforetto.common.api.errors import ApiError
from traforetto.common.api.ids import new_id
from traforetto.common.api.models import PrepareStatus
from traforetto.worker.agent.signal_tree import mark_of, marking_script
from traforetto.worker.exec import scripts
from traforetto.worker.ssh.pool import SshPool

_SECONDS = 30


def first_status(isolated: bool) -> PrepareStatus:
    if isolated:
        return PrepareStatus(state="running")
    return PrepareStatus(
        state="skipped", error="this driver has no isolation, so it would have changed the host"
    )


async def prepare(ssh: SshPool, command: str | Sequence[str], env: Mapping[str, str]) -> PrepareStatus:
    """Run the command, and return how it ended. If it is late, it is killed with all that it started."""
    mark = mark_of(new_id("prepare"))
    script = scripts.command_script(command, env, None, in_place=True)
    try:
        code = await _exit_code_of(ssh, f"{marking_script(mark)}\n{script}")
    except ApiError as error:
        with suppress(ApiError):
            await scripts.signal_tree(ssh, None, "KILL", mark)
        return PrepareStatus(state="failed", error=f"it did not finish: {error.message}")
    if code == 0:
        return PrepareStatus(state="succeeded", exit_code=0)
    return PrepareStatus(state="failed", exit_code=code, error=f"it exited with {code}")


async def _exit_code_of(ssh: SshPool, script: str) -> int | None:
    """Run a script in a subshell of the waiting shell, which spares a warm guest a session, and then waits on."""
    inner = f"{scripts.PRELUDE}\nrefuse() {{ exit 127; }}\n{script}"
    script = f"( {inner}\n) </dev/null >/dev/null 2>&1; printf '\\000traforetto %s\\000' $?\n"
    channel, ssh.waiting_shell = ssh.waiting_shell, None
    try:
        async with ssh.responding_within(_SECONDS):
            if channel is None or not channel.held_open:
                channel = await ssh.start("exec /bin/sh -s")
            await channel.write(script.encode())
            status = await scripts.read_status(channel, None)
            ssh.waiting_shell, channel = channel, None
            return scripts.number_in(status.word)
    except ApiError as error:
        if error.code == "command_not_started":
            raise ApiError(error.code, "its shell was killed") from None
        raise
    finally:
        if channel is not None:
            channel.close()
