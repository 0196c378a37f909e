"""Parses `traforetto.toml`, the file of wanted sandboxes that the reconciler follows. Each error names its line."""

import re
import tomllib
from typing import Annotated, Any, NamedTuple

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Discriminator,
    Field,
    Tag,
    ValidationError,
    model_validator,
)

from traforetto.common.api import limits
from traforetto.common.api.fields import Command, EnvName, GuestPath, Name, Number, Scalar, Seconds, at_most
from traforetto.common.api.ids import OWNER_TAG_PREFIX
from traforetto.common.api.models import CreateRequest, Network, RequestModel
from traforetto.common.api.validation import explain, suggest
from traforetto.common.text import decode_text
from traforetto.reconciler.nix import FlakeOutput

FILE = "traforetto.toml"
MAX_BYTES = 256 * limits.KIB
MAX_REPLICAS = 10_000
_MAX_TAGS = 48  # the rest are for the reconciler's own
_MIN_TTL_SECONDS = 10
_STRING_OR_COMMENT = re.compile(
    r'"""(?:\\.|[^\\])*?(?:"{3,5}|\Z)'
    r"|'''.*?(?:'{3,5}|\Z)"
    r'|"(?:\\.|[^"\\\n])*"?'
    r"|'[^'\n]*'?|#[^\n]*",
    re.DOTALL,
)
_HEADER = re.compile(r"[ \t]*\[\[[ \t]*sandbox[ \t]*\]\]")
_LONG_KEY = re.compile(r"(?:\.[^.\n,=]*+){32}")


def _inside(path: str) -> str:
    parts = [part for part in path.split("/") if part not in ("", ".")]
    if path.startswith("/") or ".." in parts:
        raise ValueError("must be a path from the repository's root, with no ..")
    return "/".join(parts)


RepositoryPath = Annotated[GuestPath, AfterValidator(_inside)]


class Secret(RequestModel):
    secret: EnvName


_Value = Annotated[
    Annotated[Scalar, Tag("text")] | Annotated[Secret, Tag("object")],
    Discriminator(lambda value: "object" if isinstance(value, dict | Secret) else "text"),
]
_Hosts = BeforeValidator(lambda value: {"allow": value} if isinstance(value, list) else value)


class SandboxTable(CreateRequest):
    name: Name
    replicas: Annotated[int, Field(ge=0, le=MAX_REPLICAS), Number] = 1
    env: Annotated[dict[EnvName, _Value], at_most(limits.MAX_ENV_ENTRIES)] = Field(default_factory=dict)  # type: ignore[assignment]
    network: Annotated[Network | None, _Hosts] = None
    dockerfile: RepositoryPath | None = None
    context: RepositoryPath | None = None
    flake: FlakeOutput | None = None
    ready_command: Command | None = None
    ready_timeout_seconds: Seconds = 300

    @model_validator(mode="after")
    def _fits_together(self) -> "SandboxTable":
        given = [key for key in ("image", "dockerfile", "flake") if getattr(self, key) is not None]
        if len(given) > 1:
            raise ValueError(f"{given[1]}: cannot stand beside {given[0]}; keep one")
        if self.context is not None and self.dockerfile is None:
            raise ValueError("context: needs dockerfile")
        if self.ttl_seconds < _MIN_TTL_SECONDS:
            raise ValueError(f"ttl_seconds: must be at least {_MIN_TTL_SECONDS}, to be renewed in time")
        if len(self.tags) > _MAX_TAGS or any(name.startswith(OWNER_TAG_PREFIX) for name in self.tags):
            raise ValueError(f"tags: at most {_MAX_TAGS}, and none that begins with {OWNER_TAG_PREFIX}")
        return self

    def create_fields(self) -> dict[str, Any]:
        """The fields of a create that the table sets, with each secret as its name."""
        return self.model_dump(mode="json", include=set(CreateRequest.model_fields), exclude_unset=True)


class LocatedTable(NamedTuple):
    table: SandboxTable
    first_line: int
    lines: list[str]  # without their strings and comments

    def location_of(self, key: str, inner_key: str | None = None) -> str:
        return _location(self.first_line, self.lines, key, inner_key)


class ConfigError(ValueError):
    def __init__(self, location: str, cause: str) -> None:
        super().__init__(f"{location}: {cause}")


def parse(data: bytes) -> list[LocatedTable]:
    try:
        text = re.sub(r"\r{1,2}\n|\r", "\n", decode_text(data))
    except ValueError as error:
        raise ConfigError(FILE, str(error)) from None
    lines = _STRING_OR_COMMENT.sub(_blanked, text).lower().replace("-", "_").split("\n")
    document = _normalize_keys(_load(text, lines), 1, lines)
    if unknown := [key for key in document if key != "sandbox"]:
        cause = f"unknown key {unknown[0][:80]!r}; {suggest(unknown[0][:80], ['sandbox'])}"
        raise ConfigError(_location(1, lines, unknown[0]), cause)
    tables = document.get("sandbox", [])
    if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        raise ConfigError(
            _location(1, lines, "sandbox"), "begin each table with [[sandbox]], in double brackets"
        )
    starts = [at for at, line in enumerate(lines) if _HEADER.match(line)]
    if len(starts) == len(tables):
        spans = list(zip(starts, [*starts[1:], len(lines)], strict=False))
    else:  # inline tables
        spans = [(0, len(lines))] * len(tables)
    found: dict[str, LocatedTable] = {}
    total = 0
    for values, (start, end) in zip(tables, spans, strict=True):
        located = _validate_table(values, start + 1, lines if end - start == len(lines) else lines[start:end])
        if found.setdefault(located.table.name, located) is not located:
            raise ConfigError(located.location_of("name"), "name: an earlier table has it")
        if (total := total + located.table.replicas) > MAX_REPLICAS:
            raise ConfigError(located.location_of("replicas"), f"replicas: over {MAX_REPLICAS:,} in all")
    return list(found.values())


def _load(text: str, lines: list[str]) -> dict[str, Any]:
    for number, line in enumerate(lines, 1):
        if _LONG_KEY.search(line):  # tomllib's time and memory grow with the square of its parts
            raise ConfigError(f"{FILE}, line {number}", "a key has too many dots")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        cause, _, where = str(error).rpartition(" (at ")
        number = int(found[1]) if (found := re.match(r"line (\d+)", where)) else text.rstrip().count("\n") + 1
        raise ConfigError(f"{FILE}, line {number}", f"not valid TOML: {cause[:200]}") from None
    except (RecursionError, ValueError):
        raise ConfigError(FILE, "a value is nested too deeply, or a number is far too long") from None


def _validate_table(values: dict[str, Any], first_line: int, lines: list[str]) -> LocatedTable:
    try:
        table = SandboxTable.model_validate(_normalize_keys(values, first_line, lines))
        return LocatedTable(table, first_line, lines)
    except ValidationError as error:
        cause = explain(error, SandboxTable)
        keys = [str(key) for key in error.errors()[0]["loc"][:2]] or re.split(r"[: ]", cause)[:1]
        raise ConfigError(_location(first_line, lines, *keys), cause) from None


def _normalize_keys(values: dict[str, Any], first_line: int, lines: list[str]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in values.items():
        if (name := key.lower().replace("-", "_")) in found:
            cause = f"{name[:80]} is set twice, in two spellings; keep one"
            raise ConfigError(_location(first_line, lines, name), cause)
        found[name] = value
    return found


def _blanked(found: re.Match[str]) -> str:
    """Blank out a string or a comment, keeping its line breaks. A quoted key stays, without its quotes."""
    word = re.fullmatch(r"""["']([\w-]+)["']""", found[0])
    return word[1] if word else "\n" * found[0].count("\n")


def _location(first_line: int, lines: list[str], key: str, inner_key: str | None = None) -> str:
    offset = _offset_of(key, lines)
    if inner_key is not None:
        offset += _offset_of(inner_key, lines[offset:])
    return f"{FILE}, line {first_line + offset}"


def _offset_of(key: str, lines: list[str]) -> int:
    """The index of the line that sets a key, or failing that 0."""
    name = re.escape(key[:200].lower().replace("-", "_"))
    pattern = re.compile(rf"(?:^|[{{,])[ \t]*+(?:{name}[ \t]*[=.]|\[++[ \t]*+(?:sandbox\.)?{name}[ \t]*[].])")
    return next((at for at, line in enumerate(lines) if pattern.search(line)), 0)
