"""The child process of plain_engine.py: runs Python code as a notebook runs cells, and reports their values."""

from __future__ import annotations

import ast
import base64
import builtins
import inspect
import io
import json
import linecache
import os
import re
import signal
import sys
import traceback
import types
from contextlib import suppress
from importlib import import_module
from typing import Any, Callable  # noqa: UP035

_BACKEND = "traforetto_inline"
_COMMAND = re.compile(r"^([ \t]*)(?:!(?!=)|%(?=pip ))(.*)", re.MULTILINE)
_FORMATS = {
    "html": "text/html",
    "markdown": "text/markdown",
    "latex": "text/latex",
    "svg": "image/svg+xml",
    "png": "image/png",
    "jpeg": "image/jpeg",
    "pdf": "application/pdf",
    "json": "application/json",
}


def formats_of(value: Any) -> dict[str, Any]:
    found: dict[str, Any] = {"text/plain": repr(value)}
    for name, kind in () if isinstance(value, type) else _FORMATS.items():
        with suppress(Exception):
            shown = getattr(value, f"_repr_{name}_")()
            shown = shown[0] if isinstance(shown, tuple) else shown
            if isinstance(shown, bytes):
                found[kind] = base64.b64encode(shown).decode()
            elif isinstance(shown, (str, dict, list)):
                found[kind] = json.loads(json.dumps(shown))
    figures = sys.modules.get("matplotlib.figure")
    if figures is not None and isinstance(value, figures.Figure):
        value.savefig(picture := io.BytesIO(), format="png", bbox_inches="tight")
        found["image/png"] = base64.b64encode(picture.getvalue()).decode()
    return found


def _as_python(line: re.Match[str]) -> str:
    """Translate a notebook's `!command` or `%pip` line."""
    return f"{line[1]}_ = __import__('subprocess').call({line[2]!r}, shell=True)"


class Cells:
    def __init__(self, send: Callable[[dict[str, Any]], None]) -> None:
        self.running = False
        self._send = send
        self._count = 0
        self._loop: Any = None
        self._module = sys.modules["__main__"] = types.ModuleType("__main__")

    def display(self, *values: Any, main: bool = False) -> None:
        for value in values:
            self._send({"type": "result", "main": main, "data": formats_of(value)})

    def show_figures(self, *arguments: Any, **options: Any) -> None:
        if (pyplot := sys.modules.get("matplotlib.pyplot")) is not None:
            figures = [pyplot.figure(number) for number in pyplot.get_fignums()]
            pyplot.close("all")
            self.display(*(figure for figure in figures if figure.axes))

    def run(self, code: str, env: dict[str, str]) -> None:
        self._count += 1
        name, before = f"<cell {self._count}>", {key: os.environ.get(key) for key in env}
        linecache.cache[name] = (len(code), None, code.splitlines(True), name)
        os.environ.update(env)
        try:
            try:
                self.running = True
                self._evaluate(code, name)
                self.show_figures()
            finally:
                self.running = False
        except BaseException as error:
            self._report(error)
        for key, value in before.items():
            if value is None:
                os.environ.pop(key, None)
            else:
                os.environ[key] = value
        self._send({"type": "done", "execution_count": self._count})

    def _evaluate(self, code: str, name: str) -> None:
        try:
            tree: Any = compile(code, name, "exec", ast.PyCF_ONLY_AST, True)
        except SyntaxError:
            tree = None
        tree = tree or compile(_COMMAND.sub(_as_python, code), name, "exec", ast.PyCF_ONLY_AST, True)
        shown = tree.body and isinstance(tree.body[-1], ast.Expr) and not code.rstrip().endswith(";")
        last = ast.Expression(tree.body.pop().value) if shown else None
        self._execute(tree, name, "exec")
        if last is not None and (value := self._execute(last, name, "eval")) is not None:
            vars(self._module)["_"] = value
            self.display(value, main=True)

    def _execute(self, tree: Any, name: str, mode: str) -> Any:
        compiled = compile(tree, name, mode, ast.PyCF_ALLOW_TOP_LEVEL_AWAIT, True)
        value = eval(compiled, vars(self._module))
        if not compiled.co_flags & inspect.CO_COROUTINE:
            return value
        import asyncio

        self._loop = self._loop or asyncio.new_event_loop()
        task = self._loop.create_task(value)
        try:
            return self._loop.run_until_complete(task)
        finally:
            task.cancel()

    def _report(self, error: BaseException) -> None:
        summary = traceback.TracebackException.from_exception(error)
        summary.stack[:] = [frame for frame in summary.stack if not frame.filename.startswith("<traforetto_")]
        fields = {"name": type(error).__name__, "value": str(summary), "traceback": "".join(summary.format())}
        self._send({"type": "error", **fields})


def main() -> None:
    requests, replies, pid = os.fdopen(int(sys.argv[1])), os.fdopen(int(sys.argv[2]), "w"), os.getpid()
    os.set_inheritable(requests.fileno(), False)
    os.set_inheritable(replies.fileno(), False)
    del sys.argv[1:]
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding="utf-8", errors="replace", line_buffering=True, write_through=False)

    def send(event: dict[str, Any]) -> None:
        if os.getpid() != pid:  # the cell forked, and its child has run to the end too
            os._exit(0)
        for stream in (sys.stdout, sys.stderr):
            with suppress(Exception):
                stream.flush()
        # An interrupt must not cut a line in two.
        running, cells.running = cells.running, False
        replies.write(json.dumps(event) + "\n")
        replies.flush()
        cells.running = running

    def interrupt(number: int, frame: object) -> None:
        if cells.running:
            raise KeyboardInterrupt

    cells = Cells(send)
    signal.signal(signal.SIGINT, interrupt)
    vars(builtins)["display"] = cells.display
    sys.modules[_BACKEND] = types.ModuleType(_BACKEND)
    vars(sys.modules[_BACKEND])["show"] = cells.show_figures
    sys.meta_path.insert(0, _InlineByDefault())
    for line in requests:
        request = json.loads(line)
        cells.run(request["code"], request["env"])


class _InlineByDefault:
    """Selects the inline backend as pyplot loads. MPLBACKEND would also reach children, which lack it."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> None:
        if name == "matplotlib.pyplot" and not os.environ.get("MPLBACKEND"):
            canvas = import_module("matplotlib.backends.backend_agg").FigureCanvasAgg
            vars(sys.modules[_BACKEND])["FigureCanvas"] = canvas
            sys.modules["matplotlib"].rcParams["backend"] = f"module://{_BACKEND}"
