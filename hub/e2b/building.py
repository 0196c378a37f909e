"""Builds an E2B template: runs its steps in one sandbox, and saves that as an image.

Unlike the client's Dockerfile builder, this runs for strangers. So an upload is unpacked only in the guest, by
`copy.sh`, and variables have no patterns that could keep the hub busy.
"""

import asyncio
import posixpath
import re
import time
from contextlib import aclosing, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import sqlalchemy as sa

from traforetto import AsyncExec, AsyncImages, AsyncSandbox, Client, errors
from traforetto.common.api.errors import ApiError
from traforetto.hub.e2b.accounts import add_account
from traforetto.hub.e2b.bodies import Recipe, Step
from traforetto.hub.e2b.catalog import SILENT_SECONDS, Build, TemplateCatalog
from traforetto.hub.e2b.errors import E2bError, as_e2b_error, checked, unsupported
from traforetto.hub.e2b.guest import BASH, GuestUser
from traforetto.hub.e2b.web import iso_time

HELPER_TAG = "e2b-helper"  # on the sandboxes that the gateway makes for itself
_E2B_BASE = re.compile(r"(docker\.io/)?e2bdev/base(:latest)?")
_COPY = Path(__file__).with_name("copy.sh").read_text()
_ADD_USER = 'id "$1" >/dev/null 2>&1 || useradd -m "$1" || adduser -D "$1"'
_ARCHIVE = "/tmp/.e2b-copy"
_VARIABLE = re.compile(r"\$(?:\{(\w+)\}|(\w+))")
_BUILD_SECONDS = 4 * 3600
_MAX_LOG_LINES = 10_000
_LINE_CHARS = 2000


@dataclass(eq=False, repr=False)
class TemplateBuilder:
    _catalog: TemplateCatalog
    _client: Client
    _client_id: str
    _build: Build
    _step: str = "base"
    _lines: int = 0
    _env: dict[str, str] = field(default_factory=dict)

    async def run(self, recipe: Recipe) -> None:
        try:
            async with asyncio.timeout(_BUILD_SECONDS), asyncio.TaskGroup() as group:
                heartbeats = group.create_task(self._send_heartbeats())
                outcome = await self._make(recipe)
                heartbeats.cancel()
        except TimeoutError:
            outcome = self._failure(f"the build took over {_BUILD_SECONDS // 3600} hours")
        except ExceptionGroup as failures:
            outcome = self._failure(as_e2b_error(failures, in_guest=False).message)
        with suppress(E2bError):  # it was deleted meanwhile
            await self._catalog.change(self._client_id, self._build.build_id, lambda _: outcome)

    def _failure(self, message: str) -> dict[str, Any]:
        return {"status": "error", "reason": {"message": message, "step": self._step}}

    async def _send_heartbeats(self) -> None:
        while True:
            await asyncio.sleep(SILENT_SECONDS / 6)
            with suppress(ApiError):
                await self._catalog.change(self._client_id, self._build.build_id, lambda _: {})

    async def _make(self, recipe: Recipe) -> dict[str, Any]:
        if recipe.from_image_registry is not None:
            raise unsupported("a registry's login in a template; an operator gives workers theirs")
        base, build = Build(name="", image=recipe.from_image), self._build
        if recipe.from_template or _E2B_BASE.fullmatch(recipe.from_image or "e2bdev/base"):
            base = await self._catalog.resolve(self._client_id, recipe.from_template or "base")
        await self._log(f"FROM {recipe.from_template or recipe.from_image or 'base'}")
        self._env = dict(base.env)
        async with await AsyncSandbox.create(
            base.image,
            client=self._client,
            cpu=build.cpu,
            memory_mib=build.memory_mib,
            tags={HELPER_TAG: "build"},
            ttl_seconds=SILENT_SECONDS,
            auto_renew=True,
        ) as box:
            guest = GuestUser(box, base.setup.model_copy(), await add_account(box), base.setup.user)
            for number, step in enumerate(recipe.steps, 1):
                self._step = str(number)
                await self._log(f"[{number}/{len(recipe.steps)}] {step.type} {' '.join(_shown(step))}")
                guest = await self._run_step(guest, step)
            self._step = "finalize"
            saved = await box.snapshot(build.name)
            guest.setup.user = guest.name
            if recipe.start_cmd or recipe.ready_cmd:
                guest.setup.start_cmd, guest.setup.ready_cmd = recipe.start_cmd, recipe.ready_cmd
                await self._log("Trying the start and ready commands")
                try:
                    await self._try_start(guest)
                except Exception:
                    await AsyncImages(self._client).delete(f"{saved.name}@{saved.digest}")
                    raise
        await self._log(f"Saved as {saved.image}")
        image = f"{saved.image}@{saved.digest}"
        return {"status": "ready", "image": image, "setup": guest.setup, "env": self._env}

    async def _try_start(self, guest: GuestUser) -> None:
        """Run the start and ready commands once, so that a failure fails the build and not each create."""
        setup, options = guest.setup, guest.options(self._env)
        starting = await guest.start([*BASH, setup.start_cmd or ":"], **options)
        async with asyncio.TaskGroup() as group:
            started = group.create_task(self._follow(starting, setup.start_cmd or ""))
            ready_only = replace(guest, setup=setup.model_copy(update={"start_cmd": None}))
            await ready_only.run_start_command(self._env)
            started.cancel()

    async def _run_step(self, guest: GuestUser, step: Step) -> GuestUser:
        kind, words = step.type.upper(), step.args
        if len(words) < (2 if kind in ("COPY", "ADD", "ENV", "ARG") else 1):
            raise E2bError(400, f"{kind} lacks an argument")
        if kind == "RUN":
            runner = replace(guest, name=words[1]) if words[1:] and words[1] else guest
            await self._follow(await runner.start([*BASH, words[0]], **runner.options(self._env)), words[0])
        elif kind in ("ENV", "ARG"):
            for name, value in zip(words[::2], words[1::2], strict=False):
                self._env[name] = await self._expanded(guest, value)
        elif kind == "USER":
            if words[0] not in ("user", "root") and not re.fullmatch(r"[0-9:]+", words[0]):
                await self._run_as_root(guest, _ADD_USER, words[0].partition(":")[0])
            return replace(guest, name=words[0])
        elif kind == "WORKDIR":
            folder = _absolute(guest, await self._expanded(guest, words[0]))
            with suppress(errors.PathExistsError):
                await guest.or_as_root(lambda user: guest.box.files.mkdir(folder, user=user))
                await guest.give(folder)
            guest.setup.workdir = folder
        elif kind in ("COPY", "ADD"):
            await self._copy(guest, step)
        else:
            raise unsupported(f"the step {kind[:40]}")
        return guest

    async def _copy(self, guest: GuestUser, step: Step) -> None:
        if (found := await self._catalog.archives.find(self._client_id, step.files_hash or "")) is None:
            raise E2bError(400, "the files of this COPY were not uploaded")
        source, target, owner, mode = [*step.args, "", ""][:4]
        # What a pattern matched lies below the folder that it starts in.
        if (wild := re.search(r"[^/]*[*?[{]", source)) is not None:
            source = source[: wild.start()]
        target = _absolute(guest, target) + "/" * target.endswith("/")
        await guest.box.files.write(_ARCHIVE, self._catalog.archives.content(*found))
        owner = owner or guest.user or ("user" if guest.home else "0")
        await self._run_as_root(guest, _COPY, _ARCHIVE, posixpath.normpath(source), target, owner, mode)

    async def _expanded(self, guest: GuestUser, text: str) -> str:
        """Replace `$NAME` and `${NAME}` with the values in the guest, so that `$PATH` is the image's."""
        values = {}
        for name in {found[1] or found[2] for found in _VARIABLE.finditer(text)}:
            shown = await guest.box.run(
                ["printenv", name], **guest.options(self._env), max_output_bytes=200_000
            )
            if shown.exit_code != 1:  # which only says that it is not set
                checked(shown, f"read ${name}")
            values[name] = shown.stdout.removesuffix("\n")
        return _VARIABLE.sub(lambda found: values[found[1] or found[2]], text)

    async def _run_as_root(self, guest: GuestUser, script: str, *words: str) -> None:
        await self._follow(await guest.start(["/bin/sh", "-c", script, "sh", *words], user="root"), "it")

    async def _follow(self, running: AsyncExec, command: str) -> None:
        tail = ""
        async with aclosing(running.stream()) as outputs:
            async for output in outputs:
                tail = (tail + output.text)[-500:]
                await self._log(*output.text.splitlines())
        if running.ending is not None and running.ending.exit_code:
            cause = f"exit status {running.ending.exit_code}"
            raise E2bError(400, f"failed to run command {command[:500]!r}: {cause}\n{tail}".strip())

    async def _log(self, *lines: str) -> None:
        kept = lines[: max(_MAX_LOG_LINES - self._lines, 0)]
        shared = {"timestamp": iso_time(time.time()), "level": "info", "step": self._step}
        entries = [shared | {"message": line[:_LINE_CHARS]} for line in kept]
        first, self._lines = self._lines, self._lines + len(entries)
        if entries:
            try:
                await self._catalog.log(self._build.build_id, first, entries)
            except sa.exc.IntegrityError:
                raise E2bError(404, "the template was deleted") from None


def _shown(step: Step) -> list[str]:
    """A step's arguments for the log, without the values of variables, which may be secrets."""
    return step.args[::2] if step.type.upper() in ("ENV", "ARG") else step.args


def _absolute(guest: GuestUser, path: str) -> str:
    if path.startswith("~"):
        return guest.path(path)
    return posixpath.normpath(posixpath.join(guest.workdir or "/", path))
