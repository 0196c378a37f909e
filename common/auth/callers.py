"""Who calls, and the scopes of each kind of caller. A caller may do what its scopes list, and nothing else."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from enum import Enum

from traforetto.common.api.errors import ApiError


class Scope(str, Enum):
    __str__ = str.__str__  # as in StrEnum, which the client's Python 3.10 lacks

    PUBLIC = "public"
    CREATE = "sandboxes:create"
    LIST = "sandboxes:list"
    READ = "sandbox:read"
    EXEC = "sandbox:exec"
    FILES = "sandbox:files"
    PORTS = "sandbox:ports"
    TUNNELS = "sandbox:tunnels"
    STATE = "sandbox:state"
    MANAGE = "sandbox:manage"  # what would let a token outlive or outgrow its sandbox
    IMAGES = "images:manage"
    VOLUMES = "volumes:manage"
    OPERATE = "fleet:operate"
    REPORT = "fleet:report"  # a worker, at the controller
    QUERY = "fleet:query"  # the controller, at a worker


_SANDBOX_TOKEN = frozenset({Scope.READ, Scope.EXEC, Scope.FILES, Scope.PORTS, Scope.TUNNELS, Scope.STATE})
CLIENT_SCOPES = _SANDBOX_TOKEN | {Scope.CREATE, Scope.LIST, Scope.MANAGE, Scope.IMAGES, Scope.VOLUMES}
_ADMIN = CLIENT_SCOPES | {Scope.OPERATE}


@dataclass(frozen=True, slots=True)
class Caller:
    client_id: str
    scopes: frozenset[str]
    denial: str = "this caller may not use this route"
    admin: bool = False  # its scopes hold for every client's sandboxes
    only_sandbox: str | None = None
    is_client: bool = True

    def reaches(self, sandbox_id: str, owner: str) -> bool:
        return (self.admin or self.client_id == owner) and self.only_sandbox in (None, sandbox_id)

    def check_owns(self, owner: str, what: str) -> None:
        """An admin may act on any sandbox, but not make `what` from it, which would pass for its owner's own work."""
        if self.client_id != owner:
            raise ApiError(
                "forbidden",
                f"{what} of this sandbox would belong to its client, {owner!r}; use a token of that client",
            )

    def narrowed_to(self, names: Collection[str]) -> "Caller":
        """A name can only keep a scope that the caller has."""
        scopes = frozenset(scope for scope in self.scopes if scope in names)
        denial = f"this token or its API key has only these scopes: {', '.join(sorted(scopes)) or 'none'}"
        return self if scopes == self.scopes else replace(self, scopes=scopes, denial=denial)


LOCAL_DEVELOPER = Caller("development", _ADMIN, admin=True)
# Holding an id is access in development mode, so others may not list them.
REMOTE_DEVELOPER = Caller(
    "development",
    CLIENT_SCOPES - {Scope.LIST, Scope.IMAGES, Scope.VOLUMES},
    "in development mode this route answers loopback only; set a secret",
    admin=True,
)


def token_holder(client_id: str, admin: bool, only_sandbox: str | None) -> Caller:
    if only_sandbox is not None:
        denial = (
            "this token is good for one sandbox only, and cannot delete, renew, fork, change the network, "
            "or make tokens, previews or images"
        )
        return Caller(client_id, _SANDBOX_TOKEN, denial, admin, only_sandbox)
    denial = "this route needs an admin token: traforetto token --admin"
    return Caller(client_id, _ADMIN if admin else CLIENT_SCOPES, denial, admin)


def grant_holder(owner: str, sandbox_id: str) -> Caller:
    """Whoever has a link to a port. The sandbox's owner is charged."""
    return Caller(owner, frozenset({Scope.PORTS}), only_sandbox=sandbox_id)


def fleet_member(name: str, scope: Scope) -> Caller:
    return Caller(name, frozenset({scope}), is_client=False)


def stranger(route: str) -> Caller:
    """Callers without a token share one budget for each route, so that a flood of one spares the others."""
    return Caller(route, frozenset({Scope.PUBLIC}), is_client=False)
