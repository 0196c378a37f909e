"""The client of Traforetto.

Servers and guests import this package on the way to their own modules, so it loads a name at its first use.
"""

from importlib import import_module

TYPE_CHECKING = False
if TYPE_CHECKING:
    from traforetto import errors
    from traforetto._blocking import Exec, Files, Sandbox
    from traforetto._client import Client
    from traforetto._execs import AsyncExec
    from traforetto._files import AsyncFiles
    from traforetto._local import local
    from traforetto._results import Output, Result
    from traforetto._sandbox import AsyncSandbox

__all__ = [
    "AsyncExec",
    "AsyncFiles",
    "AsyncSandbox",
    "Client",
    "Exec",
    "Files",
    "Output",
    "Result",
    "Sandbox",
    "errors",
    "local",
]

_HOMES = {
    "AsyncExec": "_execs",
    "AsyncFiles": "_files",
    "AsyncSandbox": "_sandbox",
    "Client": "_client",
    "Exec": "_blocking",
    "Files": "_blocking",
    "Output": "_results",
    "Result": "_results",
    "Sandbox": "_blocking",
    "local": "_local",
}

# Hidden from type checkers, which would otherwise accept any misspelt name.
if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name == "errors":
            return import_module("traforetto.errors")
        if name not in _HOMES:
            raise AttributeError(f"module 'traforetto' has no attribute {name!r}")
        globals()[name] = getattr(import_module(f"traforetto.{_HOMES[name]}"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return __all__
