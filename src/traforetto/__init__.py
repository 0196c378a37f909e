"""The client of Traforetto.

Servers and guests import this package on the way to their own modules, so it loads a name at its first use.
"""

from importlib import import_module

TYPE_CHECKING = False
if TYPE_CHECKING:
    from traforetto import errors
    from traforetto.client.blocking import CodeRun, Contexts, Exec, Files, Images, Sandbox, Volumes, Watch
    from traforetto.client.client import Client
    from traforetto.client.code import AsyncCodeRun, AsyncContexts, CodeResult
    from traforetto.client.execs import AsyncExec
    from traforetto.client.files import AsyncFiles
    from traforetto.client.local import local
    from traforetto.client.pipe import AsyncPipe
    from traforetto.client.results import Output, Result
    from traforetto.client.sandbox import AsyncSandbox
    from traforetto.client.storage import AsyncImages, AsyncVolumes
    from traforetto.client.watch import AsyncWatch, FileEvent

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
    "AsyncCodeRun": "code",
    "AsyncContexts": "code",
    "AsyncExec": "execs",
    "AsyncFiles": "files",
    "AsyncImages": "storage",
    "AsyncPipe": "pipe",
    "AsyncSandbox": "sandbox",
    "AsyncVolumes": "storage",
    "AsyncWatch": "watch",
    "Client": "client",
    "CodeResult": "code",
    "CodeRun": "blocking",
    "Contexts": "blocking",
    "Exec": "blocking",
    "FileEvent": "watch",
    "Files": "blocking",
    "Images": "blocking",
    "Output": "results",
    "Result": "results",
    "Sandbox": "blocking",
    "Volumes": "blocking",
    "Watch": "blocking",
    "local": "local",
}

# Hidden from type checkers, which would otherwise accept any misspelt name.
if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name == "errors":
            return import_module("traforetto.errors")
        if name not in _HOMES:
            raise AttributeError(f"module 'traforetto' has no attribute {name!r}")
        globals()[name] = getattr(import_module(f"traforetto.client.{_HOMES[name]}"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return __all__
