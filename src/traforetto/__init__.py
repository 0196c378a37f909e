"""The client of Traforetto.

Servers and guests import this package on the way to their own modules, so it loads a name at its first use.
"""

from importlib import import_module

TYPE_CHECKING = False
if TYPE_CHECKING:
    from traforetto import errors
    from traforetto._blocking import CodeRun, Contexts, Exec, Files, Images, Sandbox, Volumes, Watch
    from traforetto._client import Client
    from traforetto._code import AsyncCodeRun, AsyncContexts, CodeResult
    from traforetto._execs import AsyncExec
    from traforetto._files import AsyncFiles
    from traforetto._local import local
    from traforetto._pipe import AsyncPipe
    from traforetto._results import Output, Result
    from traforetto._sandbox import AsyncSandbox
    from traforetto._storage import AsyncImages, AsyncVolumes
    from traforetto._watch import AsyncWatch, FileEvent

__all__ = [
    "AsyncCodeRun",
    "AsyncContexts",
    "AsyncExec",
    "AsyncFiles",
    "AsyncImages",
    "AsyncPipe",
    "AsyncSandbox",
    "AsyncVolumes",
    "AsyncWatch",
    "Client",
    "CodeResult",
    "CodeRun",
    "Contexts",
    "Exec",
    "FileEvent",
    "Files",
    "Images",
    "Output",
    "Result",
    "Sandbox",
    "Volumes",
    "Watch",
    "errors",
    "local",
]

_HOMES = {
    "AsyncCodeRun": "_code",
    "AsyncContexts": "_code",
    "AsyncExec": "_execs",
    "AsyncFiles": "_files",
    "AsyncImages": "_storage",
    "AsyncPipe": "_pipe",
    "AsyncSandbox": "_sandbox",
    "AsyncVolumes": "_storage",
    "AsyncWatch": "_watch",
    "Client": "_client",
    "CodeResult": "_code",
    "CodeRun": "_blocking",
    "Contexts": "_blocking",
    "Exec": "_blocking",
    "FileEvent": "_watch",
    "Files": "_blocking",
    "Images": "_blocking",
    "Output": "_results",
    "Result": "_results",
    "Sandbox": "_blocking",
    "Volumes": "_blocking",
    "Watch": "_blocking",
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
