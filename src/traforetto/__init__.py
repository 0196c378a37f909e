"""The client of Traforetto.

Servers and guests import this package on the way to their own modules, so it loads a name at its first use.
"""

from importlib import import_module

__version__ = "0.1.0"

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

_BY_MODULE = {
    "blocking": ("CodeRun", "Contexts", "Exec", "Files", "Images", "Sandbox", "Volumes", "Watch"),
    "client": ("Client",),
    "code": ("AsyncCodeRun", "AsyncContexts", "CodeResult"),
    "execs": ("AsyncExec",),
    "files": ("AsyncFiles",),
    "local": ("local",),
    "pipe": ("AsyncPipe",),
    "results": ("Output", "Result"),
    "sandbox": ("AsyncSandbox",),
    "storage": ("AsyncImages", "AsyncVolumes"),
    "watch": ("AsyncWatch", "FileEvent"),
}

# Hidden from type checkers, which would otherwise accept any misspelt name.
if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name == "errors":
            return import_module("traforetto.errors")
        for module, names in _BY_MODULE.items():
            if name in names:
                globals()[name] = getattr(import_module(f"traforetto.client.{module}"), name)
                return globals()[name]
        raise AttributeError(f"module 'traforetto' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
