"""Opens and closes persistent interpreters (the API's shells and code contexts), and builds the execs that use them.

An interpreter is no exec: it does not keep its sandbox awake, and it lasts through a hibernation that keeps processes.
Each use of it is an exec, which so has its own output, timeout and signals, and outlasts a restart of the worker.
"""

import io
import json
import os
import shlex
from collections.abc import Mapping
from datetime import datetime

from pydantic import BaseModel

from traforetto.common.api.errors import ApiError
from traforetto.common.api.models import CodeRequest, ExecRequest
from traforetto.worker.agent import interpreters
from traforetto.worker.agent.signal_tree import FIND_MARKED, mark_of, marking_script
from traforetto.worker.exec import scripts
from traforetto.worker.exec.registry import ExecLaunch
from traforetto.worker.ssh.pool import SshPool

_OPEN_SECONDS = 120  # a Jupyter kernel in an emulated VM
_CLOSE_SECONDS = 30
_PARENT_DIRECTORIES = ("/dev/shm", "/var/tmp", "/tmp")
_DETACH = interpreters.text_of("detach.sh")
_MARKING = f'marking() {{ echo "{marking_script("$1")}"; }}\n'
_SHELL = _DETACH + FIND_MARKED + _MARKING + interpreters.text_of("shell.sh")
_SHELL_CALL = interpreters.text_of("shell_call.sh")
_CONTEXT = f"""{_DETACH}
_TF_LOADER=$3 python3 -c "$3" "$directory" "$launcher" "$2"
kill -s KILL "$closer"
rm -rf "$directory"
"""
_CONTEXT_MODULES = interpreters.bundle("jupyter_engine", "plain_engine", "context")
_CELLS = interpreters.bundle("cells")
_CONTEXT_CALL = interpreters.bundle("context_call")
_WATCH = interpreters.bundle("watch")
_PYTHON = ["python3", "-I", "-S", "-c", interpreters.LOADER]
_NEEDS_PYTHON = 'command -v python3 >/dev/null || { echo "the image has no python3" >&2; exit 1; }\n'


class PersistentInterpreter(BaseModel):
    """The stored record of a shell or a context. `folder` is its private directory of pipes in the guest."""

    created_at: datetime
    language: str | None = None  # a shell has none
    user: str | None = None
    workdir: str | None = None
    env: dict[str, str] = {}
    folder: str = ""


async def open_interpreter(
    ssh: SshPool, wanted: PersistentInterpreter, base_env: Mapping[str, str]
) -> PersistentInterpreter:
    name = os.urandom(8).hex()
    if wanted.language is None:
        words, given, what = [_SHELL, "sh", name, str(mark_of(name))], b"", "shell"
    else:
        words = [_NEEDS_PYTHON + _CONTEXT, "sh", name, wanted.language, interpreters.LOADER]
        given, what = _CONTEXT_MODULES + _CELLS, "context"
    launcher = ["/bin/sh", "-c", '/bin/sh -c "$@"; exit', "sh", *words]
    env = {**base_env, **wanted.env}
    channel, _ = await scripts.start_command(ssh, launcher, env, user=wanted.user, workdir=wanted.workdir)
    with channel.closed_on_error():
        async with ssh.responding_within(_OPEN_SECONDS):
            await channel.write(given)
            finished = await scripts.finish(ssh, channel)
    directory = finished.stdout.decode(errors="replace").strip().rpartition("\n")[2]
    if directory not in [f"{parent}/.traforetto-{name}" for parent in _PARENT_DIRECTORIES]:
        raise ApiError("unsupported", f"the {what} did not start: {finished.error_text}")
    return wanted.model_copy(update={"folder": directory})


async def close_interpreter(ssh: SshPool, interpreter: PersistentInterpreter) -> None:
    directory = interpreter.folder
    script = f"[ ! -p {directory}/quit ] || {{ rm -f {directory}/leader; echo 1<>{directory}/quit; }}"
    await scripts.run_script(ssh, script, _CLOSE_SECONDS, interpreter.user)


def send_to_shell(launch: ExecLaunch, interpreter: PersistentInterpreter) -> None:
    request = launch.request
    assert request is not None
    text = request.command if isinstance(request.command, str) else shlex.join(request.command)
    piped = "yes" if request.interactive or request.stdin or launch.stdin else ""
    request.command = f"directory={interpreter.folder} piped={piped} text={shlex.quote(text)}\n{_SHELL_CALL}"
    request.user, launch.condition = interpreter.user, _is_alive(interpreter)


def launch_for_code(request: CodeRequest, interpreter: PersistentInterpreter) -> ExecLaunch:
    line = json.dumps({"code": request.code, "env": request.env}).encode() + b"\n"
    call = ExecRequest(
        command=[*_PYTHON, interpreter.folder], user=interpreter.user, timeout_seconds=request.timeout_seconds
    )
    return ExecLaunch(call, io.BytesIO(_CONTEXT_CALL + line), condition=_is_alive(interpreter))


def launch_for_watch(directory: str, recursive: bool, user: str | None, seconds: float | None) -> ExecLaunch:
    command = [*_PYTHON, directory, "recursive" if recursive else "flat"]
    return ExecLaunch(ExecRequest(command=command, user=user, timeout_seconds=seconds), io.BytesIO(_WATCH))


def _is_alive(interpreter: PersistentInterpreter) -> str:
    return f'(read -r leader <{interpreter.folder}/leader && kill -0 "$leader") 2>/dev/null'
