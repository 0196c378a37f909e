"""Builds a Dockerfile: runs each instruction of the stages that the target needs, or finds it in the cache."""

import re
import tarfile
from collections.abc import Awaitable, Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

from traforetto import errors
from traforetto.client.builder import words
from traforetto.client.builder.context import BuildContext
from traforetto.client.builder.copying import Copy
from traforetto.client.builder.dockerfile import Dockerfile, Instruction, Stage
from traforetto.client.builder.guest import BuildSandbox, StepError
from traforetto.client.builder.stage import DEFAULT_PATH, StageSettings
from traforetto.client.builder.steps import BuildState, Steps, key_of
from traforetto.common.api.storage import ImageConfig, SavedImage

_MENTIONS_PLATFORM = re.compile(r"(TARGET|BUILD)(PLATFORM|OS|ARCH)|--platform")
_PROXIES = re.compile(r"(http|https|ftp|no|all)_proxy", re.IGNORECASE)  # need no ARG, and are in no key


@dataclass(eq=False, repr=False)
class Builder:
    _dockerfile: Dockerfile
    _context: BuildContext
    _build_args: Mapping[str, str]
    _steps: Steps
    _show: Callable[[str], object]

    def __post_init__(self) -> None:
        # The settings before the first FROM, which have only arguments.
        self._global = StageSettings(ImageConfig(), self._dockerfile.escape, self._build_args, {})
        self._platform = ""
        self._built: dict[int, tuple[BuildState, StageSettings]] = {}

    async def build(self, name: str, target: str | None) -> SavedImage:
        stages = self._dockerfile.stages
        last = len(stages) - 1 if target is None else self._stage_named(target, len(stages))
        if last is None:
            known = ", ".join(stage.name for stage in stages if stage.name) or "none with a name"
            raise errors.BuildError(f"the Dockerfile has no stage {target!r}; it has {known}")
        self._warn_of_unused_arguments()
        if _MENTIONS_PLATFORM.search(self._dockerfile.text):
            await self._detect_platform()
        for instruction in self._dockerfile.arguments:
            with _errors_at(instruction):
                self._global.apply(instruction)
        state, settings = await self._stage(last)
        return await self._steps.name(state, name, settings.config)

    async def _stage(self, index: int) -> tuple[BuildState, StageSettings]:
        if index not in self._built:
            stage = self._dockerfile.stages[index]
            with _errors_at(stage.start):
                state, settings = await self._begin(stage, index)
            for number, instruction in enumerate(stage.instructions, 2):
                with _errors_at(instruction):
                    heading = self._heading(stage, number, instruction)
                    state = await self._execute(instruction, heading, state, settings, index)
            self._built[index] = state, settings
        return self._built[index]

    async def _begin(self, stage: Stage, index: int) -> tuple[BuildState, StageSettings]:
        image = self._global.expand(stage.start.arguments[0])
        wanted = self._global.expand(stage.start.flags.get("platform", ""))
        if wanted and wanted.split("/")[:2] != self._platform.split("/"):
            raise ValueError(f"the fleet runs {self._platform}, and builds for nothing else")
        earlier = self._stage_named(image, index)
        state, inherited = await self._stage(earlier) if earlier is not None else (None, None)
        self._show(f"{self._heading(stage, 1, stage.start)}\n")
        if state is not None and inherited is not None:
            config, arguments = inherited.config, dict(inherited.arguments)
        elif image in ("scratch", ""):
            raise ValueError(
                "an image needs /bin/sh to be a sandbox; start from a small one, such as busybox"
            )
        else:
            (state, config), arguments = await self._steps.start_from(image), {}
        if config.on_build:
            raise ValueError("that image has ONBUILD instructions, which are not supported")
        config = config.model_copy(deep=True)
        config.env.setdefault("PATH", DEFAULT_PATH)
        return state, replace(self._global, config=config, global_args=self._global.env, arguments=arguments)

    async def _execute(
        self, instruction: Instruction, heading: str, state: BuildState, settings: StageSettings, index: int
    ) -> BuildState:
        if instruction.name in ("COPY", "ADD"):
            with Copy(instruction, settings, self._steps) as copy:
                if "from" not in instruction.flags:
                    inputs = copy.cache_inputs(await copy.read_context(self._context))
                    return await self._step(heading, state, inputs, copy.write)
                source = await self._source(instruction.flags["from"], settings, index)
                inputs = copy.cache_inputs([source.identity, copy.patterns])
                return await self._step(heading, state, inputs, copy.write, partial(copy.read_image, source))
        user = settings.config.user
        if instruction.name == "RUN":
            command, offline = settings.command_of(instruction), instruction.flags.get("network") == "none"
            inputs = [command, settings.env, settings.workdir, user, offline]
            return await self._step(heading, state, inputs, partial(self._run, command, settings, offline))
        if folders := settings.apply(instruction):
            owner = user if instruction.name == "WORKDIR" else None
            work = partial(BuildSandbox.make_folders, paths=folders, user=owner)
            return await self._step(heading, state, [folders, owner], work)
        self._show(f"{heading}\n")
        return state

    async def _step(
        self,
        heading: str,
        state: BuildState,
        inputs: list[object],
        work: Callable[[BuildSandbox], Awaitable[None]],
        prepare: Callable[[], Awaitable[None]] | None = None,
    ) -> BuildState:
        cached = await self._steps.cached(key := key_of(state, *inputs))
        self._show(f"{heading}{' (cached)' if cached else ''}\n")
        if cached is None and prepare is not None:
            await prepare()
        return cached or await self._steps.run(state, key, work)

    async def _run(
        self, command: list[str], settings: StageSettings, offline: bool, guest: BuildSandbox
    ) -> None:
        if offline:
            await guest.sandbox.set_network("none")
        proxies = {name: value for name, value in self._build_args.items() if _PROXIES.fullmatch(name)}
        await guest.run(command, proxies | settings.env, settings.workdir, settings.config.user, self._show)

    async def _source(self, word: str, settings: StageSettings, index: int) -> BuildState:
        name = words.expand(word, self._global.arguments | settings.env, self._dockerfile.escape)
        is_number = name.isascii() and name.isdigit()
        earlier = int(name) if is_number else self._stage_named(name, len(self._dockerfile.stages))
        if earlier is None:
            return (await self._steps.start_from(name))[0]
        if earlier >= index:
            raise ValueError("--from must name an earlier stage")
        return (await self._stage(earlier))[0]

    async def _detect_platform(self) -> None:
        async with self._steps.guest(None) as guest:
            machine = (await guest.sandbox.run(["uname", "-m"], check=True)).stdout.strip()
        architecture = {"x86_64": "amd64", "aarch64": "arm64"}.get(machine, machine)
        self._platform = f"linux/{architecture}"
        for name, value in (("PLATFORM", self._platform), ("OS", "linux"), ("ARCH", architecture)):
            self._global.arguments |= {f"TARGET{name}": value, f"BUILD{name}": value}

    def _warn_of_unused_arguments(self) -> None:
        in_stages = (one for stage in self._dockerfile.stages for one in stage.instructions)
        every = [*self._dockerfile.arguments, *in_stages]
        declared = {word.partition("=")[0] for one in every if one.name == "ARG" for word in one.arguments}
        for name in sorted(self._build_args.keys() - declared):
            if not _PROXIES.fullmatch(name):
                self._show(f"warning: no ARG takes the build argument {name}\n")

    def _stage_named(self, name: str, before: int) -> int | None:
        names = [stage.name for stage in self._dockerfile.stages[:before]]
        return names.index(name.lower()) if name.lower() in names else None

    def _heading(self, stage: Stage, number: int, instruction: Instruction) -> str:
        name = f"{stage.name} " if stage.name else ""
        return f"[{name}{number}/{len(stage.instructions) + 1}] {instruction.text}"


@contextmanager
def _errors_at(instruction: Instruction) -> Iterator[None]:
    """Report a failure as a BuildError at this line. A fleet that is full or out of reach is no fault of the line."""
    try:
        yield
    except (errors.BuildError, errors.UnavailableError):
        raise
    except StepError as failure:
        raise instruction.error(str(failure), failure.output) from None
    except (ValueError, OSError, EOFError, tarfile.TarError) as error:
        raise instruction.error(str(error)) from error
