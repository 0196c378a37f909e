"""Turns a create or a fork that the controller has placed here into a sandbox that is ready for use."""

import asyncio
import re
import time
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta

from pydantic import TypeAdapter, ValidationError

from traforetto.common.api.errors import ApiError, invalid_request
from traforetto.common.api.fields import UserName
from traforetto.common.api.models import CreateRequest
from traforetto.common.api.storage import SAVED, STEP
from traforetto.common.protocol.placement import Ticket
from traforetto.worker.drivers.base import GuestSpec
from traforetto.worker.exec import scripts
from traforetto.worker.exec.prepare import first_status
from traforetto.worker.pool.guest import check_policy
from traforetto.worker.pool.supply import GuestSupply
from traforetto.worker.sandboxes.lifecycle import Lifecycle
from traforetto.worker.sandboxes.sandbox import Sandbox, SandboxServices
from traforetto.worker.storage.sandbox_records import SandboxRecord
from traforetto.worker.storage.sources import FreshImage, Source

_CLONE_SECONDS = 900
_USER = TypeAdapter(UserName)


@dataclass(frozen=True)
class ProvisionRequest:
    ticket: Ticket
    request: CreateRequest
    source: Source
    requested_at: float


def draft_record(services: SandboxServices, order: ProvisionRequest) -> SandboxRecord:
    """The record as it shows while there is no guest yet."""
    ticket, request, now = order.ticket, order.request, datetime.now(UTC)
    guests, name = services.supply.guests, ticket.key.virtualization
    network = request.network or services.settings.default_network or "public"
    memory_mib = guests.sizing(name).memory_mib(ticket.key.cpu, request.memory_mib)
    return SandboxRecord(
        sandbox_id=ticket.sandbox_id,
        client_id=ticket.demand.client_id,
        guest=GuestSpec(guest_id="", **ticket.key._asdict(), image_version="", memory_mib=memory_mib),
        state="provisioning",
        start_type="cold",
        created_at=now,
        started_at=now,
        expires_at=now + timedelta(seconds=request.ttl_seconds),
        on_expiry=request.on_expiry,
        keep_seconds=request.keep_seconds,
        network=network if guests.drivers[name].capabilities.takes_network_policy else "unrestricted",
        name=request.name,
        tags=request.tags,
        env=request.env,
        idle_timeout_seconds=request.idle_timeout_seconds,
        command=request.command,
        workdir=request.workdir or (_folder_for(request.repo) if request.repo else None),
        idempotency=ticket.demand.idempotency,
        body_digest=ticket.demand.body_digest,
        image_asked=ticket.demand.image_asked,
        volumes=request.volumes,
    )


async def provision(services: SandboxServices, order: ProvisionRequest, draft: SandboxRecord) -> Lifecycle:
    supply, name = services.supply, draft.guest.virtualization
    capabilities = supply.guests.drivers[name].capabilities
    if draft.network != "unrestricted":
        check_policy(draft.network, name, capabilities)
    claims = await supply.volumes.claims(draft.client_id, draft.volumes, capabilities.keeps_volumes)
    guest, start_type = await supply.acquire(replace(order.source, claims=claims), draft.client_id)
    record = draft.model_copy(update={"guest": guest.spec, "start_type": start_type})
    sandbox = Sandbox(services, record, guest, order.requested_at)
    lifecycle = Lifecycle(sandbox)
    try:
        supply.guests.disk_watch.limit_images_of(guest)  # its client's share holds from now on
        await lifecycle.mount_volumes()
        if order.request.image_command or order.request.image_user or guest.spec.saved:
            async with supply.guests.driver_step("read the image"):
                await _follow_image(sandbox, order.request)
        await guest.set_network(record.network)
        await guest.tell_network()
        if order.request.repo is not None:
            await _clone(sandbox, order.request.repo, order.request.branch)
        sandbox.record.main = await lifecycle.start_main()
        if order.request.prepare is not None:
            sandbox.record.prepare = first_status(capabilities.isolated)
        # The lease runs from when the sandbox can be used, however long its boot took.
        sandbox.record.state = "running"
        with services.store.transaction():
            sandbox.renew(order.request.ttl_seconds)
            sandbox.announce("sandbox.created")
    except BaseException:
        sandbox.main.leave()
        sandbox.main.close()
        supply.guests.discard(guest)
        raise
    sandbox.touch()
    lifecycle.watch(fresh=True)
    if order.request.prepare is not None:
        lifecycle.begin_preparing(order.request.prepare)
    # Once the response is out, and before the first command can have come.
    asyncio.get_running_loop().call_later(0.001, sandbox.make_folder)
    if not claims and _could_be_warm(supply, order.source):
        supply.pool.demand.record(record.client_id, record.demand_key, time.monotonic())
    services.metrics.sandbox_ready(guest.spec, start_type, time.monotonic() - order.requested_at)
    return lifecycle


def _could_be_warm(supply: GuestSupply, source: Source) -> bool:
    """Whether a warm guest could serve such a create. Only those count as demand."""
    if not isinstance(source, FreshImage) or source.key.image.startswith(SAVED + STEP):
        return False
    return source.memory_mib is None or supply.guests.can_shrink_to(source.key, source.memory_mib)


async def _follow_image(sandbox: Sandbox, request: CreateRequest) -> None:
    """Give a new sandbox the user, the folder and the command that its image names."""
    record, guest, config = sandbox.record, sandbox.guest, sandbox.guest.image_config()
    if not guest.driver.capabilities.builtin_server:
        record.default_workdir = config.workdir
    if request.image_user and config.user:
        try:
            record.user = _USER.validate_python(config.user)
        except ValidationError:
            raise ApiError(
                "invalid_user", f"image_user: {config.user[:100]!r} is not an account's name"
            ) from None
        record.default_workdir = config.workdir or "/"  # the usual account's home may be closed to it
        await scripts.run_script(guest.ssh, "", scripts.START_SECONDS, record.user)
    if request.image_command:
        given = ["/bin/sh", "-c", request.command] if isinstance(request.command, str) else request.command
        record.command = [*config.entrypoint, *(given or config.cmd)]
        record.workdir = record.workdir or config.workdir or "/"
        if not record.command or "\0" in "".join(record.command):
            raise invalid_request(
                "image_command: the image has no ENTRYPOINT or CMD that can be run; give a command"
            )


def _folder_for(repo: str) -> str:
    name = re.split(r"[/:]", repo.rstrip("/"))[-1].removesuffix(".git")
    return name if re.fullmatch(r"\w[\w.-]*", name) else "repo"


async def _clone(sandbox: Sandbox, repo: str, branch: str | None) -> None:
    words = ["git", "clone", "--quiet", *(["--branch", branch] if branch else []), "--", repo]
    # The folder is one more word, which is worked out before `env` can change HOME.
    script = scripts.command_script(words, {"GIT_TERMINAL_PROMPT": "0", **sandbox.env}, None)
    script = f'set -- "$$" {scripts.path_word(sandbox.record.workdir or ".")}\n{script} "$2"'
    channel, status = await scripts.start_script(sandbox.guest.ssh, script, sandbox.record.user)
    if status.word != "ok":
        channel.close()
        raise scripts.start_error(status.word, words, None)
    async with sandbox.guest.ssh.responding_within(_CLONE_SECONDS):
        finished = await scripts.finish(sandbox.guest.ssh, channel)
    if finished.code != 0:
        raise ApiError("clone_failed", f"repo: git could not clone it: {finished.error_text}")
