"""What one commit asks for, with its images built and its secrets at hand."""

import hashlib
import json
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from traforetto.common.api.limits import KIB
from traforetto.reconciler import config
from traforetto.reconciler.builds import BuildPending, Builds, DockerfileBuild
from traforetto.reconciler.config import FILE, LocatedTable, SandboxTable, Secret
from traforetto.reconciler.errors import ReconcileError
from traforetto.reconciler.git import Clone
from traforetto.reconciler.plan import ReplicaGoal

_RECHECK_SECONDS = 60


@dataclass(frozen=True)
class DesiredTable:
    table: SandboxTable
    goal: ReplicaGoal
    place: str
    options: dict[str, Any] = field(repr=False)  # of a create, with the secrets' values


@dataclass(frozen=True)
class DesiredState:
    commit: str
    tables: dict[str, DesiredTable]

    @property
    def goals(self) -> dict[str, ReplicaGoal]:
        return {name: wanted.goal for name, wanted in self.tables.items()}


@dataclass(frozen=True)
class Secrets:
    """All that a repository can ask for. Nothing else of the environment is within its reach."""

    values: Mapping[str, str] = field(repr=False)
    advice: str  # how to give it one more


@dataclass(frozen=True)
class _Read:
    tables: list[LocatedTable]
    recipes: dict[str, DockerfileBuild]


class Commits:
    def __init__(self, clone: Clone, builds: Builds, secrets: Secrets | None) -> None:
        """With no `secrets`, what it gives can be compared with the fleet, but not created."""
        self._clone = clone
        self._builds = builds
        self._secrets = secrets
        self._read: dict[str, _Read | str] = {}
        self._asked: set[str] = set()
        self._recheck_at = time.monotonic() + _RECHECK_SECONDS

    async def desired(self, commit: str) -> DesiredState:
        """Whole or not at all: it raises `ReconcileError` for a broken commit, and `BuildPending` until it knows."""
        self._asked.add(commit)
        if commit not in self._read:
            self._read[commit] = await self._read_at(commit)
        if isinstance(read := self._read[commit], str):
            raise ReconcileError(read)
        envs = [self._env(commit, listed) for listed in read.tables]
        tables, building = {}, False
        for listed, env in zip(read.tables, envs, strict=True):
            table = listed.table
            try:
                fields = self._built(commit, listed, read.recipes) | table.create_fields()
            except BuildPending:
                building = True
                continue
            place = f"commit {commit[:12]}: {FILE}, line {listed.first_line}"
            tables[table.name] = DesiredTable(
                table, ReplicaGoal(spec_of(table, fields), table.replicas), place, fields | env
            )
        if building:
            raise BuildPending
        return DesiredState(commit, tables)

    def drop_unasked(self) -> None:
        # What looked broken is read again now and then, in case it was this machine that failed.
        if recheck := time.monotonic() > self._recheck_at:
            self._recheck_at = time.monotonic() + _RECHECK_SECONDS
        self._read = {
            commit: read
            for commit, read in self._read.items()
            if commit in self._asked and not (recheck and isinstance(read, str))
        }
        self._asked = set()
        self._builds.drop_unasked()

    async def _read_at(self, commit: str) -> _Read | str:
        try:
            entry = await self._clone.entry(commit, FILE)
            if entry is None:
                raise ReconcileError.at(
                    commit, FILE, "there is no such file; to remove everything, commit it empty"
                )
            if not entry.is_file or entry.size > config.MAX_BYTES:
                cause = f"must be a file of at most {config.MAX_BYTES // KIB} KiB, and no link"
                raise ReconcileError.at(commit, FILE, cause)
            read = _Read(config.parse(await self._clone.read(entry)), {})
            for listed in read.tables:
                if listed.table.dockerfile is not None:
                    with _blaming(commit, listed, "dockerfile"):
                        read.recipes[listed.table.name] = await self._builds.recipe(commit, listed.table)
        except config.ConfigError as error:
            return str(ReconcileError.at(commit, error.place, error.cause))
        except ReconcileError as error:
            return str(error)
        return read

    def _built(
        self, commit: str, listed: LocatedTable, recipes: Mapping[str, DockerfileBuild]
    ) -> dict[str, Any]:
        table = listed.table
        if table.flake is not None:
            with _blaming(commit, listed, "flake"):
                return self._builds.from_flake(commit, table.flake)
        if table.dockerfile is not None:
            with _blaming(commit, listed, "dockerfile"):
                return self._builds.from_dockerfile(table.name, recipes[table.name])
        return {}

    def _env(self, commit: str, listed: LocatedTable) -> dict[str, Any]:
        if self._secrets is None:
            return {}
        env = {}
        for name, value in listed.table.env.items():
            if isinstance(value, Secret) and value.secret not in self._secrets.values:
                cause = f"env.{name}: there is no secret {value.secret}; {self._secrets.advice}"
                raise ReconcileError.at(commit, listed.place_of("env", name), cause)
            env[name] = self._secrets.values[value.secret] if isinstance(value, Secret) else value
        return {"env": env}


def spec_of(table: SandboxTable, fields: Mapping[str, Any]) -> str:
    """It has no secret's value, which could be guessed from it, and no default, which a release could add."""
    said = {key: value for key, value in fields.items() if value != {}} | {
        "ready_command": table.ready_command
    }
    return hashlib.sha256(json.dumps(said, sort_keys=True).encode()).hexdigest()[:20]


@contextmanager
def _blaming(commit: str, listed: LocatedTable, key: str) -> Iterator[None]:
    try:
        yield
    except ReconcileError as error:
        raise ReconcileError.at(commit, listed.place_of(key), error) from None
