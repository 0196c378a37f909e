"""Runs a context's code in one of the image's Jupyter kernels."""

from __future__ import annotations

import queue
import re
import subprocess
from importlib import import_module
from typing import Any

_START_SECONDS = 100
_COLOURS = re.compile(r"\x1b\[[0-9;]*m")
_SET = (
    "_tf_env = {{k: __import__('os').environ.get(k) for k in {0!r}}}; __import__('os').environ.update({0!r})"
)
_RESTORE = """[__import__('os').environ.pop(k, None) if v is None else __import__('os').environ.update({k: v})
    for k, v in globals().pop('_tf_env', {}).items()]"""


def kernel_for(language: str) -> str | None:
    try:
        specs = import_module("jupyter_client.kernelspec").KernelSpecManager().get_all_specs()
    except ImportError:
        return None
    names = [name for name, found in specs.items() if language in (name, found["spec"]["language"].lower())]
    return "python3" if "python3" in names else min(names, default=None)


class JupyterEngine:
    def __init__(self, kernel: str, language: str, directory: str) -> None:
        self._is_python = language == "python"
        self._manager = import_module("jupyter_client").KernelManager(
            kernel_name=kernel,
            connection_file=f"{directory}/kernel.json",
            **({"transport": "ipc", "ip": f"{directory}/kernel"} if self._is_python else {}),
        )
        self._manager.start_kernel(stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        self._client = self._manager.client()
        self._client.start_channels()
        self._client.wait_for_ready(_START_SECONDS)
        self._request = ""
        self._count = 0

    def begin(self, code: str, env: dict[str, str]) -> None:
        while self._client.shell_channel.msg_ready():
            self._client.get_shell_msg()
        around = bool(env) and self._is_python
        if around:
            self._client.execute(_SET.format(env), silent=True)
        self._request = self._client.execute(code, allow_stdin=False, stop_on_error=False)
        if around:
            self._client.execute(_RESTORE, silent=True)

    def events(self, seconds: float) -> list[dict[str, Any]]:
        try:
            message = self._client.get_iopub_msg(timeout=seconds)
        except queue.Empty:
            return []
        kind, content = message["msg_type"], message["content"]
        if message["parent_header"].get("msg_id") != self._request:
            return []
        if kind == "execute_input":
            self._count = content["execution_count"]
        elif kind == "stream":
            return [{"type": content["name"], "text": content["text"]}]
        elif kind in ("execute_result", "display_data"):
            return [{"type": "result", "main": kind == "execute_result", "data": content["data"]}]
        elif kind == "error":
            trace = _COLOURS.sub("", "\n".join(content["traceback"]))
            return [
                {"type": "error", "name": content["ename"], "value": content["evalue"], "traceback": trace}
            ]
        elif kind == "status" and content["execution_state"] == "idle":
            return [{"type": "done", "execution_count": self._count}]
        return []

    def interrupt(self) -> None:
        self._manager.interrupt_kernel()

    def alive(self) -> bool:
        return bool(self._manager.is_alive())

    def close(self) -> None:
        self._manager.shutdown_kernel(now=True)
