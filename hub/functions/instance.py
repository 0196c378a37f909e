r"""An instance: one function's runner in one sandbox, and the messages that pass between it and the hub.

A message is `HEAD_BYTES BLOB_BYTES\n`, a JSON object, and a blob. The first has the source. Then each call is
answered by one message, before which the program may ask for `kv` and `invoke`. All that it prints comes on standard
error, where the run's id and a NUL mark the end of the run's share. The program is as hostile as the code that it runs.
"""

import json
import re
from collections.abc import Awaitable, Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic_core import from_json

from traforetto import AsyncPipe, AsyncSandbox, Client, errors
from traforetto.common.api.limits import KIB
from traforetto.hub.apps import limits
from traforetto.hub.apps.models import FunctionSettings
from traforetto.hub.functions.redaction import CUT_END

Message = tuple[dict[str, Any], bytes]
FUNCTION_TAG = "traforetto.function"
_LEASE_SECONDS = 15  # how long a killed hub's sandboxes stay
_HEAD_BYTES = 128 * KIB
_SIZES = re.compile(rb"([0-9]{1,10}) ([0-9]{1,10})\n")
_RUNNERS = Path(__file__).parent / "runners"
_PROGRAMS = {"python": (_RUNNERS / "python.py").read_bytes(), "node": (_RUNNERS / "node.js").read_bytes()}
# Each reads its program from standard input, which costs less than carrying it in the command.
_NODE_START = (
    f"{{const b=Buffer.alloc({len(_PROGRAMS['node'])});for(let n=0;n<b.length;)"
    "n+=fs.readSync(3,b,n,b.length-n)||process.exit();eval(b.toString())}"
)
_COMMANDS = {
    "python": [
        "python3",
        "-Sc",
        f"import sys;inbox=open(sys.modules['posix'].dup(0),'rb');exec(inbox.read({len(_PROGRAMS['python'])}))",
    ],
    "node": ["/bin/sh", "-c", 'exec node -e "$0" 3<&0 4>&1 1>&2 </dev/null', _NODE_START],
}


class InstanceError(Exception):
    """The program can serve no more calls. The words are for the function's author."""


class CapturedOutput:
    """What one run prints, of which the start is kept."""

    def __init__(self, run_id: str) -> None:
        self.ended = False
        self.secrets: list[str] = []  # all that its program has been given, and may still hold
        self._mark = run_id.encode() + b"\0"
        self._kept = bytearray()
        self._tail = b""
        self._size = 0

    def add(self, data: bytes) -> None:
        self.ended = self.ended or self._mark in self._tail + data
        self._tail = (self._tail + data)[-len(self._mark) :]
        # Past the limit, so that a secret which the cut would split is still found whole.
        self._kept += data[: max(4 * limits.LOG_CHARS + limits.SECRET_BYTES - len(self._kept), 0)]
        self._size += len(data)
        if self._size > limits.PRINTED_BYTES:
            raise InstanceError(f"it printed over {limits.PRINTED_BYTES:,} bytes")

    def text(self) -> str:
        is_cut = self._size > len(self._kept)
        return self._kept.replace(self._mark, b"").decode(errors="replace") + CUT_END * is_cut


class Instance:
    def __init__(self, box: AsyncSandbox, pipe: AsyncPipe) -> None:
        self._box = box
        self._pipe = pipe
        self._unsent = b""
        self._received = bytearray()
        self._secrets: dict[str, str] | None = None
        self._secrets_given: set[str] = set()

    @classmethod
    async def start(
        cls, client: Client, name: str, settings: FunctionSettings, source: bytes, *, check: bool = False
    ) -> "Instance":
        network = settings.network
        box = await AsyncSandbox.create(
            settings.image,
            client=client,
            memory_mib=settings.memory_mib,
            network=network if isinstance(network, str | None) else network.allow,
            tags={FUNCTION_TAG: name},
            ttl_seconds=_LEASE_SECONDS,
            auto_renew=True,
        )
        try:
            instance = cls(box, await AsyncPipe.open(box, _COMMANDS[settings.runtime]))
        except BaseException:
            with suppress(errors.TraforettoError):
                await box.delete()
            raise
        instance._unsent = _PROGRAMS[settings.runtime] + _framed({"name": name, "check": check}, source)
        return instance

    @property
    def is_open(self) -> bool:
        """Whether it can serve a call. It cannot once it has seen too many secrets to redact them all."""
        return self._pipe.is_open and len(self._secrets_given) <= 2 * limits.SECRETS

    async def verdict(self) -> dict[str, Any]:
        """The result of the syntax check, from an instance that was started with `check`."""
        await self._pipe.write(self._unsent)
        return (await self._receive(CapturedOutput("")))[0]

    async def call(
        self,
        call: Message,
        secrets: dict[str, str],
        printed: CapturedOutput,
        serve: Callable[[Message], Awaitable[Message]],
    ) -> Message:
        head = call[0] if secrets == self._secrets else call[0] | {"secrets": secrets}
        self._secrets_given |= set(secrets.values())
        printed.secrets = list(self._secrets_given)
        unsent, self._unsent, self._secrets = self._unsent, b"", secrets
        await self._pipe.write(unsent + _framed(head, call[1]))
        while {"kv", "invoke"} & (message := await self._receive(printed))[0].keys():
            await self._pipe.write(_framed(*await serve(message)))
        while not printed.ended and not self._received:
            await self._read(printed)
        if self._received:
            raise _protocol_error()
        return message

    async def close(self) -> None:
        try:
            await self._pipe.close()
        finally:
            with suppress(errors.TraforettoError):  # its lease ends soon
                await self._box.delete()

    async def _receive(self, printed: CapturedOutput) -> Message:
        while (sizes := _SIZES.match(self._received)) is None:
            if len(self._received) > 22:
                raise _protocol_error()
            await self._read(printed)
        start, head_bytes, blob_bytes = sizes.end(), int(sizes[1]), int(sizes[2])
        if head_bytes > _HEAD_BYTES or blob_bytes > limits.BODY_BYTES:
            bounds = f"{limits.BODY_BYTES:,} bytes, or {_HEAD_BYTES:,} in headers or a key"
            raise InstanceError(f"what it gave is over {bounds}")
        while len(self._received) < (end := start + head_bytes + blob_bytes):
            await self._read(printed)
        data, self._received = bytes(self._received[start:end]), self._received[end:]
        with suppress(ValueError):
            if isinstance(head := from_json(data[:head_bytes], allow_inf_nan=False), dict):
                return head, data[head_bytes:]
        raise _protocol_error()

    async def _read(self, printed: CapturedOutput) -> None:
        try:
            output = await self._pipe.read()
        except errors.TraforettoError as error:
            raise InstanceError(str(error)) from None
        if output is None:
            ending = self._pipe.ending
            assert ending is not None
            if ending.out_of_memory:
                memory_mib = self._box.info.memory_mib
                raise InstanceError(f"it ran out of its {memory_mib} MiB of memory; raise memory_mib")
            how = f"was killed by {ending.signal}" if ending.signal else f"exited with {ending.exit_code}"
            advice = "; does the image have the runtime?" if ending.exit_code == 127 else ""
            raise InstanceError(f"its process {how}{advice}")
        if output.stream == "stdout":
            self._received += output.data
        else:
            printed.add(output.data)


def _framed(head: dict[str, Any], blob: bytes) -> bytes:
    text = json.dumps(head).encode()
    return b"%d %d\n%b%b" % (len(text), len(blob), text, blob)


def _protocol_error() -> InstanceError:
    return InstanceError("it sent the hub something that is not valid JSON text, or no message at all")
