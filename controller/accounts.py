"""Counts each client's reserved and running sandboxes, for quotas, idempotency keys and volumes in use."""

from traforetto.common.api.errors import ApiError
from traforetto.common.protocol.heartbeats import SandboxReport
from traforetto.controller.settings import QuotaTable


class ClientUsage:
    def __init__(self) -> None:
        self._sandboxes: dict[str, SandboxReport] = {}
        self._held: dict[str, tuple[int, int]] = {}
        self._by_idempotency: dict[str, str] = {}
        self._mounting: dict[tuple[str, str], set[str]] = {}

    def add(self, sandbox: SandboxReport) -> None:
        if sandbox.sandbox_id in self._sandboxes:
            return
        self._sandboxes[sandbox.sandbox_id] = sandbox
        count, cpu = self._held.get(sandbox.client_id, (0, 0))
        self._held[sandbox.client_id] = (count + 1, cpu + sandbox.cpu)
        for name in sandbox.volumes:
            self._mounting.setdefault((sandbox.client_id, name), set()).add(sandbox.sandbox_id)
        if sandbox.idempotency:
            self._by_idempotency.setdefault(sandbox.idempotency, sandbox.sandbox_id)

    def remove(self, sandbox_id: str) -> None:
        sandbox = self._sandboxes.pop(sandbox_id, None)
        if sandbox is None:
            return
        count, cpu = self._held.pop(sandbox.client_id)
        if count > 1:
            self._held[sandbox.client_id] = (count - 1, cpu - sandbox.cpu)
        for key in ((sandbox.client_id, name) for name in set(sandbox.volumes)):
            self._mounting[key].discard(sandbox_id)
            if not self._mounting[key]:
                del self._mounting[key]
        if sandbox.idempotency and self._by_idempotency.get(sandbox.idempotency) == sandbox_id:
            del self._by_idempotency[sandbox.idempotency]

    def mounting(self, client_id: str, volume: str) -> list[str]:
        return sorted(self._mounting.get((client_id, volume), ()))

    def sandbox_with_key(self, idempotency: str | None) -> str | None:
        return self._by_idempotency.get(idempotency) if idempotency else None

    def check(self, client_id: str, cpu: int, quota: QuotaTable) -> None:
        held_count, held_cpu = self._held.get(client_id, (0, 0))
        for what, held, wanted, limit in (
            ("sandboxes", held_count, 1, quota.max_sandboxes),
            ("cores", held_cpu, cpu, quota.max_cpu),
        ):
            if limit is not None and held + wanted > limit:
                raise ApiError(
                    "quota_exceeded",
                    f"this client holds {held} of its {limit} {what} and asked for {wanted} more; "
                    "delete a sandbox first",
                )
