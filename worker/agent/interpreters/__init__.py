"""The guest's side of shells, code contexts and file watches. It needs Python 3.8, and imports nothing else of ours."""

import json
from pathlib import Path

# Modules come as input, since a command line shows in `ps`.
LOADER = """import json, sys, types
for name, text in json.loads(sys.stdin.readline()):
    module = sys.modules[name] = types.ModuleType(name)
    exec(compile(text, "<%s>" % name, "exec"), vars(module))
module.main()"""


def text_of(name: str) -> str:
    return Path(__file__).with_name(name).read_text()


def bundle(*modules: str) -> bytes:
    """Pack modules into one line of input for `LOADER`, which calls `main` in the last."""
    sources = [(f"traforetto_{name}", text_of(f"{name}.py")) for name in modules]
    return json.dumps(sources).replace(f"from {__name__}.", "from traforetto_").encode() + b"\n"
