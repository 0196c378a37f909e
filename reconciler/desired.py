"""The reconciler's desired state: the tables of one commit, with their images built and their secrets filled in."""

import hashlib
import json
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field

from traforetto.common.api.limits import KIB
from traforetto.reconciler.builds import BuildPending, Builds, DockerfileBuild, Fields
from traforetto.reconciler.config import (
    FILE,
    MAX_BYTES,
    ConfigError,
    LocatedTable,
    SandboxTable,
    Secret,
    parse,
)
from traforetto.reconciler.git import Clone, ReconcileError
from traforetto.reconciler.plan import ReplicaGoal

_RECHECK_SECONDS = 60


@dataclass(frozen=True)
class DesiredTable:
    table: SandboxTable
    goal: ReplicaGoal
    location: str
    options: Fields = field(repr=False)  # of a create, with the secrets' values


@dataclass(frozen=True)
class DesiredState:
    commit: str
    tables: dict[str, DesiredTable]

    @property
    def goals(self) -> dict[str, ReplicaGoal]:
        return {name: wanted.goal for name, wanted in self.tables.items()}


@dataclass(frozen=True)
class Secrets:
    """The secrets that a repository can ask for. Nothing else of the environment is within its reach."""

    values: Mapping[str, str] = field(repr=False)
    advice: str  # how to give it one more


@dataclass(frozen=True)
class _ParsedCommit:
    tables: list[LocatedTable]
    recipes: dict[str, DockerfileBuild]


class Commits:
    def __init__(self, clone: Clone, builds: Builds, secrets: Secrets | None) -> None:
        """With no `secrets`, a desired state can be compared with the fleet, but not created."""
        self._clone = clone
        self._builds = builds
        self._secrets = secrets
        self._parsed: dict[str, _ParsedCommit | str] = {}
        self._requested: set[str] = set()
        self._recheck_at = time.monotonic() + _RECHECK_SECONDS

    async def desired(self, commit: str) -> DesiredState:
        """A commit's whole state. Raises `ReconcileError` if it is broken, and `BuildPending` until that is known."""
        self._requested.add(commit)
        if commit not in self._parsed:
            self._parsed[commit] = await self._parse(commit)
        if isinstance(parsed := self._parsed[commit], str):
            raise ReconcileError(parsed)
        envs = [self._env(commit, located) for located in parsed.tables]
        tables, building = {}, False
        for located, env in zip(parsed.tables, envs, strict=True):
            table = located.table
            try:
                fields = self._built(commit, located, parsed) | table.create_fields()
            except BuildPending:
                building = True
                continue
            location = f"commit {commit[:12]}: {FILE}, line {located.first_line}"
            tables[table.name] = DesiredTable(
                table, ReplicaGoal(spec_of(table, fields), table.replicas), location, fields | env
            )
        if building:
            raise BuildPending
        return DesiredState(commit, tables)

    def drop_unused(self) -> None:
        # What looked broken is read again now and then, in case it was this machine that failed.
        if recheck := time.monotonic() > self._recheck_at:
            self._recheck_at = time.monotonic() + _RECHECK_SECONDS
        self._parsed = {
            commit: parsed
            for commit, parsed in self._parsed.items()
            if commit in self._requested and not (recheck and isinstance(parsed, str))
        }
        self._requested = set()
        self._builds.drop_unused()

    async def _parse(self, commit: str) -> _ParsedCommit | str:
        try:
            entry = await self._clone.entry(commit, FILE)
            if entry is None:
                raise ConfigError(FILE, "there is no such file; to remove everything, commit it empty")
            if not entry.is_file or entry.size > MAX_BYTES:
                raise ConfigError(FILE, f"must be a file of at most {MAX_BYTES // KIB} KiB, and no link")
            parsed = _ParsedCommit(parse(await self._clone.read(entry)), {})
            for located in parsed.tables:
                if located.table.dockerfile is not None:
                    with _errors_at(commit, located, "dockerfile"):
                        parsed.recipes[located.table.name] = await self._builds.recipe(commit, located.table)
        except ConfigError as error:
            return f"commit {commit[:12]}: {error}"
        except ReconcileError as error:
            return str(error)
        return parsed

    def _built(self, commit: str, located: LocatedTable, parsed: _ParsedCommit) -> Fields:
        table = located.table
        if table.flake is not None:
            with _errors_at(commit, located, "flake"):
                return self._builds.from_flake(commit, table.flake)
        if table.dockerfile is not None:
            with _errors_at(commit, located, "dockerfile"):
                return self._builds.from_dockerfile(table.name, parsed.recipes[table.name])
        return {}

    def _env(self, commit: str, located: LocatedTable) -> Fields:
        if self._secrets is None:
            return {}
        env = {}
        for name, value in located.table.env.items():
            if isinstance(value, Secret) and value.secret not in self._secrets.values:
                cause = f"env.{name}: there is no secret {value.secret}; {self._secrets.advice}"
                raise ReconcileError(f"commit {commit[:12]}: {located.location_of('env', name)}: {cause}")
            env[name] = self._secrets.values[value.secret] if isinstance(value, Secret) else value
        return {"env": env}


def spec_of(table: SandboxTable, fields: Fields) -> str:
    """The digest of a table, a tag of its replicas. If a release changed it, all of them would be replaced.

    It covers no secret's value, which could be guessed from it, and no default, which a release could add.
    """
    covered = {key: value for key, value in fields.items() if value != {}}
    covered["ready_command"] = table.ready_command
    return hashlib.sha256(json.dumps(covered, sort_keys=True).encode()).hexdigest()[:20]


@contextmanager
def _errors_at(commit: str, located: LocatedTable, key: str) -> Iterator[None]:
    try:
        yield
    except ReconcileError as error:
        raise ReconcileError(f"commit {commit[:12]}: {located.location_of(key)}: {error}") from None
