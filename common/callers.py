"""Who calls, and the scopes of each kind of caller. A caller may do what its scopes list, and nothing else."""

from dataclasses import dataclass
from enum import StrEnum


class Scope(StrEnum):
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
    OPERATE = "fleet:operate"
    REPORT = "fleet:report"  # a worker, at the controller
    QUERY = "fleet:query"  # the controller, at a worker


_SANDBOX_TOKEN = frozenset({Scope.READ, Scope.EXEC, Scope.FILES, Scope.PORTS, Scope.TUNNELS, Scope.STATE})
_CLIENT = _SANDBOX_TOKEN | {Scope.CREATE, Scope.LIST, Scope.MANAGE}
_ADMIN = _CLIENT | {Scope.OPERATE}


@dataclass(frozen=True, slots=True)
class Caller:
    client_id: str
    scopes: frozenset[Scope]
    denial: str = "this caller may not use this route"
    admin: bool = False  # its scopes hold for every client's sandboxes
    only_sandbox: str | None = None
    is_client: bool = True

    def reaches(self, sandbox_id: str, owner: str) -> bool:
        return (self.admin or self.client_id == owner) and self.only_sandbox in (None, sandbox_id)


LOCAL_DEVELOPER = Caller("development", _ADMIN, admin=True)
# Holding an id is access in development mode, so others may not list them.
REMOTE_DEVELOPER = Caller(
    "development",
    _CLIENT - {Scope.LIST},
    "in development mode this route answers loopback only; set a secret",
    admin=True,
)


def token_holder(client_id: str, admin: bool, only_sandbox: str | None) -> Caller:
    if only_sandbox is not None:
        denial = (
            "this token is good for one sandbox only, and cannot delete, renew, fork, change the network, "
            "or make tokens or previews"
        )
        return Caller(client_id, _SANDBOX_TOKEN, denial, admin, only_sandbox)
    denial = "this route needs an admin token: traforetto token --admin"
    return Caller(client_id, _ADMIN if admin else _CLIENT, denial, admin)


def grant_holder(owner: str, sandbox_id: str) -> Caller:
    """Whoever has a link to a port. The sandbox's owner is charged."""
    return Caller(owner, frozenset({Scope.PORTS}), only_sandbox=sandbox_id)


def fleet_member(name: str, scope: Scope) -> Caller:
    return Caller(name, frozenset({scope}), is_client=False)


def stranger(route: str) -> Caller:
    """Callers without a token share one budget for each route, so that a flood of one spares the others."""
    return Caller(route, frozenset({Scope.PUBLIC}), is_client=False)
