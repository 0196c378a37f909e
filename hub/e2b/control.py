"""The routes of E2B's API that create, list, pause, resume, fork and kill sandboxes."""

import os
import re
import time
from contextlib import suppress
from datetime import datetime
from typing import Any
from urllib.parse import parse_qsl, unquote

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from traforetto import AsyncSandbox, errors
from traforetto.common.api import limits
from traforetto.common.api.errors import ApiError
from traforetto.common.api.ids import worker_id_in
from traforetto.common.auth.callers import Scope
from traforetto.hub.e2b import bodies
from traforetto.hub.e2b.accounts import PREPARE
from traforetto.hub.e2b.building import HELPER_TAG
from traforetto.hub.e2b.catalog import TemplateCatalog
from traforetto.hub.e2b.errors import E2bError, as_e2b_error, not_running, unsupported
from traforetto.hub.e2b.identity import sandbox_id_in
from traforetto.hub.e2b.sandbox_views import detail, end_of, is_paused, sample, summary
from traforetto.hub.e2b.sandboxes import PAUSED, adopted_record, lease_for
from traforetto.hub.e2b.store import E2bSandboxRecord
from traforetto.hub.e2b.templates import snapshot
from traforetto.hub.e2b.web import E2bAuth, body_of, list_in, number_in, page_of, query_of, respond
from traforetto.hub.keys import KeyHolder

_SANDBOX = "/sandboxes/{sandbox}"
_METRICS_LAG_SECONDS = 5  # a range that ends this lately means "until now"


class SandboxRoutes:
    def __init__(self, auth: E2bAuth, catalog: TemplateCatalog) -> None:
        self._auth = auth
        self._catalog = catalog
        self._sandboxes = auth.sandboxes
        self._store = auth.sandboxes.store
        posted = {
            "connect": self._connect,
            "resume": self._connect,
            "timeout": self._set_timeout,
            "refreshes": self._refresh,
            "pause": self._pause,
            "fork": self._fork,
            "snapshots": self._snapshot,
        }
        self.routes = [
            *(Route(f"{v}/sandboxes", self._create, methods=["POST"]) for v in ("/v2", "")),
            *(Route(f"{v}/sandboxes", self._list) for v in ("/v2", "")),
            Route(_SANDBOX, self._get),
            Route(_SANDBOX, self._kill, methods=["DELETE"]),
            *(Route(f"{_SANDBOX}/{name}", serve, methods=["POST"]) for name, serve in posted.items()),
            Route(f"/v2{_SANDBOX}/connect", self._connect, methods=["POST"]),
            Route(f"{_SANDBOX}/metrics", self._metrics),
            Route(f"{_SANDBOX}/network", self._set_network, methods=["PUT"]),
            Route(f"{_SANDBOX}/paused-retention", self._set_retention, methods=["PUT"]),
        ]

    async def _create(self, request: Request) -> Response:
        holder, wanted = await self._auth.by_key(request, Scope.CREATE), await body_of(request, bodies.Create)
        for name in ("mcp", "iam"):
            if getattr(wanted, name):
                raise unsupported(f"the option {name}")
        network, template = wanted.network, await self._catalog.resolve(holder.client_id, wanted.template)
        record = E2bSandboxRecord(
            sandbox_id="",
            client_id=holder.client_id,
            key_ids=[holder.key_id],
            timeout=wanted.timeout,
            template=template.name,
            setup=template.setup,
            metadata=wanted.metadata,
            network=network.model_dump(by_alias=True, exclude_unset=True) if network else None,
            allow_internet_access=wanted.allow_internet_access,
            auto_pause=wanted.auto_pause,
            auto_pause_memory=wanted.auto_pause_memory,
            auto_resume=wanted.auto_resume.enabled,
            retention=wanted.paused_retention_seconds,
        )
        await self._auth.hub.database.require_writable()
        own_env = {"E2B_SANDBOX": "true", "E2B_TEMPLATE_ID": template.name}
        try:
            box = await AsyncSandbox.create(
                template.image,
                client=self._auth.client(holder),
                cpu=wanted.cpu_count or template.cpu,
                memory_mib=wanted.memory_mb or template.memory_mib,
                tags=_as_tags(wanted.metadata),
                env=own_env | template.env | wanted.env_vars,
                network=bodies.policy_for(network or bodies.Network(), wanted.allow_internet_access),
                volumes={mount.path: mount.name for mount in wanted.volume_mounts},
                prepare=PREPARE,
                idempotency_key=request.headers.get("idempotency-key"),
                **lease_for(wanted.timeout, record),
            )
        except errors.TraforettoError as error:
            if error.code == "image_unavailable" and (template.image or "").startswith("saved:"):
                raise E2bError(404, f"template {wanted.template!r} not found: {error}") from None
            raise
        record.sandbox_id = box.id
        return respond(await self._register(request, holder, box, record, wanted.timeout), 201)

    async def _register(
        self, request: Request, holder: KeyHolder, box: AsyncSandbox, record: E2bSandboxRecord, timeout: int
    ) -> dict[str, Any]:
        """Store a new sandbox and start its template's services, or else delete it."""
        record.timeout, record.key_ids = timeout, [holder.key_id]
        record.end_at = record.due_at = time.time() + timeout
        try:
            self._sandboxes.remember(holder, box)
            if await self._store.add(record) is record:  # else this create is a repeat
                await self._sandboxes.start_services(box, record)
        except Exception:
            if box.info.state not in PAUSED:  # else an earlier create has handed it over, and it holds work
                with suppress(errors.TraforettoError):
                    await box.delete()
            raise
        return summary(box, record) | self._access(request, holder, box)

    async def _list(self, request: Request) -> Response:
        holder = await self._auth.by_key(request, Scope.LIST)
        known = {record.sandbox_id: record for record in await self._store.all(client_id=holder.client_id)}
        states = list_in(request, "state") or ["running", *["paused"] * request.url.path.startswith("/v2")]
        metadata = {unquote(k): unquote(v) for k, v in parse_qsl(query_of(request, "metadata"), True)}
        try:
            after = datetime.fromisoformat(query_of(request, "startedAfter", "1970-01-02T00:00Z")).timestamp()
        except ValueError:
            raise E2bError(400, "startedAfter: must be a time such as 2026-01-31T12:00:00Z") from None
        template = query_of(request, "template").rpartition("/")[2].partition(":")[0]
        client, silent_workers = self._auth.client(holder), set[str]()
        boxes = await AsyncSandbox.list(client=client, on_unreachable=silent_workers.update)
        # E2B's response has no way to say that it is partial.
        if silent_workers and any(
            worker_id_in(record.sandbox_id) in silent_workers and metadata.items() <= record.metadata.items()
            for record in known.values()
        ):
            raise E2bError(503, "a worker that has some of these sandboxes does not answer; try again")
        found = []
        for box in boxes:
            if HELPER_TAG in box.info.tags or box.info.created_at.timestamp() < after:
                continue
            record = known.get(box.id) or adopted_record(box, holder.client_id)
            state = "paused" if is_paused(box, record) else "running"
            has_metadata = metadata.items() <= record.metadata.items()
            if has_metadata and state in states and template in ("", record.template):
                found.append((box, record))
        rising = query_of(request, "order") == "asc"
        return page_of(request, found, lambda pair: pair[0].id[-26:], lambda pair: summary(*pair), rising)

    async def _get(self, request: Request) -> Response:
        holder, box, record = await self._find(request, Scope.READ)
        return respond(detail(box, record) | self._access(request, holder, box))

    async def _kill(self, request: Request) -> Response:
        _, box, _ = await self._find(request, Scope.MANAGE)
        await box.delete()
        with suppress(ApiError):  # the sweep then removes its row
            await self._store.remove(box.id)
        return respond()

    async def _connect(self, request: Request) -> Response:
        holder, box, record = await self._find(request, Scope.READ)
        wanted = await body_of(request, bodies.Move)
        size = (wanted.cpu_count or box.info.cpu, wanted.memory_mb or box.info.memory_mib)
        if is_paused(box, record) and size != (box.info.cpu, box.info.memory_mib):
            raise unsupported("resizing a sandbox; take a snapshot, and create from that")
        await self._sandboxes.allow_key(record, holder.key_id)
        timeout = 300 if wanted.timeout is None else wanted.timeout
        if resumed := is_paused(box, record):
            record = await self._sandboxes.resume(box, record, timeout, reboot=wanted.memory is False)
        elif end_of(box, record) < time.time() + timeout:
            record = await self._sandboxes.set_timeout(box, record, timeout)
        return respond(summary(box, record) | self._access(request, holder, box), 201 if resumed else 200)

    async def _set_timeout(self, request: Request) -> Response:
        _, box, record = await self._find(request, Scope.MANAGE, running=True)
        if (timeout := (await body_of(request, bodies.Move)).timeout) is None:
            raise E2bError(400, "timeout: is required")
        await self._sandboxes.set_timeout(box, record, timeout)
        return respond()

    async def _refresh(self, request: Request) -> Response:
        _, box, record = await self._find(request, Scope.MANAGE, running=True)
        duration = (await body_of(request, bodies.Move)).duration
        if end_of(box, record) < time.time() + duration:
            await self._sandboxes.set_timeout(box, record, duration)
        return respond()

    async def _pause(self, request: Request) -> Response:
        _, box, record = await self._find(request, Scope.STATE)
        memory = (await body_of(request, bodies.Move)).memory is not False
        has_failed = box.info.state == "error"
        was_paused = is_paused(box, record) and not has_failed
        if record.paused_at is None:  # one that the fleet has stopped must from now on be kept too
            await self._sandboxes.pause(box, record, memory)
        if has_failed and memory:  # a 409 would be read as "already paused"
            message = "the sandbox's guest had failed, so only its files are kept; connecting boots it"
            raise E2bError(503, message)
        if was_paused:
            raise E2bError(409, "the sandbox is already paused")
        return respond()

    async def _set_retention(self, request: Request) -> Response:
        _, box, record = await self._find(request, Scope.MANAGE)
        seconds = (await body_of(request, bodies.Move)).paused_retention_seconds
        record = await self._store.change(box.id, lambda _: {"retention": seconds})
        if record.paused_at is not None:
            await self._sandboxes.retain(box, record)
        return respond()

    async def _fork(self, request: Request) -> Response:
        holder, box, record = await self._find(request, Scope.MANAGE)
        if is_paused(box, record):
            raise E2bError(409, "the sandbox is paused; resume it first")
        wanted, results = await body_of(request, bodies.Move), list[object]()
        timeout = 300 if wanted.timeout is None else wanted.timeout
        for _ in range(wanted.count):
            try:
                await self._auth.hub.database.require_writable()
                child = await box.fork(**lease_for(timeout, record))
                own = record.model_copy(update={"sandbox_id": child.id})
                results.append({"sandbox": await self._register(request, holder, child, own, timeout)})
            except (errors.TraforettoError, E2bError, ApiError) as error:
                failure = as_e2b_error(error, in_guest=False)
                results.append({"error": {"code": failure.status, "message": failure.message}})
        return respond(results, 201)

    async def _snapshot(self, request: Request) -> Response:
        holder, box, record = await self._find(request, Scope.MANAGE)
        wanted = await body_of(request, bodies.Move)
        if wanted.memory:
            raise unsupported("memory in a snapshot; it saves only files")
        size = {"cpu": box.info.cpu, "memory_mib": box.info.memory_mib}
        name = wanted.name or f"snapshot-{os.urandom(10).hex()}"
        build = self._catalog.new_build(name, [], setup=record.setup, sandbox_id=box.id, **size)
        with suppress(E2bError):
            build.env = (await self._catalog.resolve(holder.client_id, record.template)).env
        await self._auth.hub.database.require_writable()
        saved = await box.snapshot(build.name)
        await self._catalog.add(holder.client_id, build)
        done = {"status": "ready", "image": f"{saved.image}@{saved.digest}"}
        await self._catalog.change(holder.client_id, build.build_id, lambda _: done)
        return respond(snapshot(build.name, build.wanted_tags[0]), 201)

    async def _metrics(self, request: Request) -> Response:
        _, box, _ = await self._find(request, Scope.READ)
        start, end, now = number_in(request, "start"), number_in(request, "end"), time.time()
        wanted = (start or 0) <= now and (end is None or end >= now - _METRICS_LAG_SECONDS)
        return respond([await sample(box)] if wanted and box.info.state in ("running", "idle") else [])

    async def _set_network(self, request: Request) -> Response:
        def edit(record: E2bSandboxRecord) -> dict[str, Any]:
            inward = ("allowPublicTraffic", "maskRequestHost")
            kept = {name: value for name, value in (record.network or {}).items() if name in inward}
            outward = {"allow_out", "deny_out", "rules"}
            given = wanted.model_dump(by_alias=True, exclude_unset=True, include=outward)
            return {"network": kept | given, "allow_internet_access": wanted.allow_internet_access}

        _, box, _ = await self._find(request, Scope.MANAGE)
        wanted = await body_of(request, bodies.Network)
        if wanted.model_fields_set & {"allow_public_traffic", "mask_request_host"}:
            raise unsupported("changing who may reach a sandbox's ports after its create")
        await self._auth.hub.database.require_writable()
        await box.set_network(bodies.policy_for(wanted, wanted.allow_internet_access) or "public")
        await self._store.change(box.id, edit)
        return respond()

    async def _find(
        self, request: Request, scope: Scope, running: bool = False
    ) -> tuple[KeyHolder, AsyncSandbox, E2bSandboxRecord]:
        holder = await self._auth.by_key(request, scope)
        box, record = await self._sandboxes.find(holder, sandbox_id_in(request.path_params["sandbox"]))
        if running and is_paused(box, record):
            raise not_running(False, "it is paused, and connecting resumes it")
        return holder, box, record

    def _access(self, request: Request, holder: KeyHolder, box: AsyncSandbox) -> dict[str, str]:
        host, port = request.url.hostname or "", f":{request.url.port}" if request.url.port else ""
        host = "localhost" if re.fullmatch(r"[0-9.]+|.*:.*", host) else host.removeprefix("api.")
        return {
            "domain": self._auth.hub.settings.e2b_domain or host + port,
            "envdAccessToken": self._auth.tokens.issue("access", holder.key_id, box.id),
            "trafficAccessToken": self._auth.tokens.issue("traffic", holder.key_id, box.id),
        }


def _as_tags(metadata: dict[str, str]) -> dict[str, str]:
    """As much of the metadata as tags can hold."""
    fitting = [
        (name, value)
        for name, value in metadata.items()
        if re.fullmatch(r"[^:\0]{1,128}", name)
        and len(value) <= limits.MAX_TAG_VALUE_CHARS
        and "\0" not in value
        and name != HELPER_TAG
    ]
    return dict(fitting[: limits.MAX_TAGS])
