"""The JSON file that describes a VM that Nix built, and the image reference that stands for it.

The reference holds the paths and the command line themselves, so no service has to store or look up anything,
and two files that differ only in their size or domains share an image.
"""

import json
import re
from collections import Counter
from typing import Annotated, Any

from pydantic import AfterValidator, Field, ValidationError

from traforetto.common.api import limits
from traforetto.common.api.fields import Cpu, HostPattern, MemoryMib, at_most
from traforetto.common.api.models import RequestModel
from traforetto.common.api.validation import explain

STORE = "/nix/store/"
MAX_FILE_BYTES = limits.JSON_BODY_BYTES
_PREFIX = "nix:"
_MAX_REFERENCE_CHARS = 512  # as for any image
_TOPLEVEL = "+T"
STORE_PATH = re.compile(rf"{STORE}[0-9a-df-np-sv-z]{{32}}-[A-Za-z0-9+._?=-]{{1,211}}")


def store_path_of(path: str) -> str:
    """The store path that `path` is or lies in."""
    return "/".join(path.split("/")[:4])


def _in_store(path: str) -> str:
    if not STORE_PATH.fullmatch(top := store_path_of(path)):
        raise ValueError(f"must be a path in the Nix store, such as {STORE}HASH-name/file")
    if not (path.isascii() and path.isprintable()) or {"", ".", ".."} & set(path.split("/")[1:]):
        raise ValueError("must be a plain path in printable ASCII, with no '.', '..' or empty part")
    if top.endswith(".drv"):
        raise ValueError("must be what a derivation builds, not its .drv file")
    return path


def _command_line(text: str) -> str:
    text = text.strip()
    if not (text and text.isascii() and text.isprintable()):
        raise ValueError("must be one line of printable ASCII, such as root=/dev/vda console=ttyS0")
    if text.count('"') % 2 or "--" in text.split():
        raise ValueError("must have no open quote and no ' -- ', since the worker adds options at its end")
    return text


_Path = Annotated[str, Field(max_length=limits.MAX_PATH_CHARS), AfterValidator(_in_store)]


class NixImage(RequestModel):
    toplevel: _Path
    kernelPath: _Path
    initrdPath: _Path
    diskImagePath: _Path
    cmdline: Annotated[str, Field(max_length=1500), AfterValidator(_command_line)]

    @property
    def store_paths(self) -> list[str]:
        paths = (self.toplevel, self.kernelPath, self.initrdPath, self.diskImagePath)
        return sorted(set(map(store_path_of, paths)))

    @property
    def reference(self) -> str:
        """`nix:TOPLEVEL:KERNEL:INITRD:DISK:CMDLINE`. Stored sandboxes have these, so the spelling is fixed."""

        def shortened(text: str) -> str:
            return _TOPLEVEL.join(map(_escape, text.split(self.toplevel)))

        files = map(shortened, (self.kernelPath, self.initrdPath, self.diskImagePath))
        paths = (path.removeprefix(STORE) for path in (_escape(self.toplevel), *files))
        return _PREFIX + ":".join((*paths, shortened(self.cmdline)))


class NixFile(NixImage):
    cpu: Cpu
    memoryMb: MemoryMib
    networkAllowedDomains: Annotated[list[HostPattern], at_most(256)]

    def create_fields(self) -> dict[str, Any]:
        domains = list(dict.fromkeys(self.networkAllowedDomains))
        return {
            "image": self.reference,
            "virtualization": "qemu",
            "cpu": self.cpu,
            "memory_mib": self.memoryMb,
            "network": {"allow": domains} if domains else "none",
        }


def is_nix(image: str) -> bool:
    """Whether an image is a Nix VM's reference. `nix:2.8` is not: it names a container image."""
    return image.startswith(_PREFIX) and image.count(":") == 5


def short_name(image: str) -> str:
    """A Nix image's name, short enough for a table. Any other image stays as it is."""
    return f"{_PREFIX}{_unescape(image.split(':')[1][33:])}" if is_nix(image) else image


def parse_file(content: bytes) -> NixFile:
    """Parse the JSON file of a VM. Raises ValueError."""
    if len(content) > MAX_FILE_BYTES:
        raise ValueError(f"it is over {MAX_FILE_BYTES:,} bytes, so it is not the JSON file of a VM")
    try:
        document = json.loads(content, object_pairs_hook=_each_once)
    except (json.JSONDecodeError, UnicodeDecodeError, RecursionError) as error:
        raise ValueError(f"it is not valid JSON: {error}") from None
    if not isinstance(document, dict):
        raise ValueError(f"it must be an object with the fields {', '.join(NixFile.model_fields)}")
    try:
        file = NixFile.model_validate(document)
    except ValidationError as error:
        raise ValueError(explain(error, NixFile)) from None
    if (excess := len(file.reference) - _MAX_REFERENCE_CHARS) > 0:
        raise ValueError(
            f"the paths and cmdline are {excess:,} characters too long for an image's "
            f"{_MAX_REFERENCE_CHARS}; shorten cmdline or the derivations' names"
        )
    return file


def parse_reference(reference: str) -> NixImage:
    """Parse the reference of an image that `is_nix`. Raises ValueError."""
    first, *rest = reference.removeprefix(_PREFIX).split(":")
    toplevel = STORE + _unescape(first)
    *files, cmdline = (toplevel.join(map(_unescape, text.split(_TOPLEVEL))) for text in rest)
    kernel, initrd, disk = (file if file.startswith("/") else STORE + file for file in files)
    try:
        image = NixImage(
            toplevel=toplevel, kernelPath=kernel, initrdPath=initrd, diskImagePath=disk, cmdline=cmdline
        )
    except ValidationError as error:
        raise ValueError(explain(error, NixImage)) from None
    # Otherwise one image could have many pools, and pass `allowed_images` in disguise.
    if image.reference != reference:
        raise ValueError("it is not spelt as `traforetto create --nix` spells it")
    return image


def _escape(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9_./-]", lambda found: f"+{ord(found[0]):02X}", text)


def _unescape(text: str) -> str:
    return re.sub(r"\+([0-9A-F]{2})", lambda found: chr(int(found[1], 16)), text)


def _each_once(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    for name, count in Counter(name for name, _ in pairs).items():
        if count > 1:
            raise ValueError(f"{name[:80]}: is given twice")
    return dict(pairs)
