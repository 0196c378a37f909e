"""Time to interactive: a create through the controller, and the result of a first command."""

import asyncio
import json
from collections.abc import Iterator
from contextlib import ExitStack, closing
from http.client import HTTPConnection, HTTPResponse
from time import perf_counter
from typing import Any

from benchmarks.suite.peer import Peer
from benchmarks.suite.results import Row, milliseconds, summary
from benchmarks.suite.rig import COMMAND, Rig, deployed, say_hi
from tests.harness.api import bearer, stream_of
from tests.harness.vm_image import vm_images_dir
from traforetto import AsyncSandbox

_ROUNDS = 10
_ROW = 20
_BURST = 100
_VM_ROUNDS = 7


def in_a_row(rig: Rig, pool: int, count: int, **options: Any) -> list[float]:
    """The sandboxes are deleted after the last, and the machine is at rest again before the next measure."""
    rig.wait_for_pool(pool)
    samples = []
    with ExitStack() as stack:
        for _ in range(count):
            began = perf_counter()
            say_hi(box := stack.enter_context(rig.create(**options)))
            samples.append((perf_counter() - began) * 1000)
            if box.info.start_type != ("warm" if pool else "cold"):
                raise RuntimeError(f"a start was {box.info.start_type}")
    rig.wait_for_pool(pool)
    return samples


def _by_plain_client(rig: Rig, pool: int) -> list[float]:
    """The same requests by `http.client`, which adds least to the services' own time."""

    def post(url: str, body: bytes, headers: dict[str, str]) -> tuple[HTTPResponse, bytes]:
        _, _, address, path = url.split("/", 3)
        connections[address].request("POST", f"/{path}", body, headers)
        answer = connections[address].getresponse()
        return answer, answer.read()

    rig.wait_for_pool(pool)
    addresses = [url.removeprefix("http://") for url in (rig.cluster.url, rig.worker.url)]
    samples, command = [], json.dumps({"command": COMMAND}).encode()
    with ExitStack() as stack:
        connections = {
            address: stack.enter_context(closing(HTTPConnection(address))) for address in addresses
        }
        for _ in range(_ROW):
            began = perf_counter()
            placed, _ = post(f"{rig.cluster.url}/sandboxes", b"", bearer())
            box = json.loads(post(placed.headers["location"], b"", {})[1])
            result = json.loads(post(f"{box['url']}/exec?wait=30", command, bearer())[1])
            samples.append((perf_counter() - began) * 1000)
            stack.callback(rig.cluster.api.ok, "DELETE", box["url"])
            if (stream_of(result["frames"], "stdout"), box["start_type"]) != (
                b"hi\n",
                "warm" if pool else "cold",
            ):
                raise RuntimeError("a start was of the wrong kind, or its command failed")
    rig.wait_for_pool(pool)
    return samples


async def _burst(rig: Rig) -> float:
    async def one() -> AsyncSandbox:
        box = await AsyncSandbox.create(client=rig.client)
        if (await box.run(COMMAND)).stdout != "hi\n" or box.info.start_type != "warm":
            raise RuntimeError("a sandbox of the burst failed, or was cold")
        return box

    began = perf_counter()
    boxes = await asyncio.gather(*(one() for _ in range(_BURST)))
    took = (perf_counter() - began) * 1000
    await asyncio.gather(*(box.delete() for box in boxes))
    return took


def containers() -> Iterator[Row]:
    peer, warm, cold, rested, plain_warm, plain_cold, bursts = (list[float]() for _ in range(7))
    with deployed(_ROW, _ROW) as pooled, deployed(_ROW, 0) as empty, deployed(_BURST, _BURST) as large:
        for _ in range(_ROUNDS):
            with Peer() as server:
                peer.append(milliseconds(server.start))
            warm += in_a_row(pooled, _ROW, _ROW)
            cold += in_a_row(empty, 0, _ROW)
            rested += [*in_a_row(pooled, _ROW, 1), *in_a_row(pooled, _ROW, 1)]
            plain_warm += _by_plain_client(pooled, _ROW)
            plain_cold += _by_plain_client(empty, 0)
            if len(peer) % 2:
                large.wait_for_pool(_BURST)
                bursts.append(asyncio.run(_burst(large)))
                large.wait_for_pool(_BURST)
    started = "SWE-ReX's start and first command"
    yield Row("Warm TTI", "ms", warm, started, peer, at_most=1 / 90)
    yield Row("Warm TTI's p95", "ms", warm, "Its p50", warm, at_most=3, compared=("p95", "p50"))
    yield Row("Warm TTI on a machine that was idle", "ms", rested, started, peer)
    yield Row("Cold TTI", "ms", cold, started, peer, at_most=1 / 8)
    yield Row("Warm TTI", "ms", warm, "Cold TTI", cold, at_most=1 / 5)
    yield Row(
        "Warm TTI by `http.client`", "ms", plain_warm, "Cold TTI by the same", plain_cold, at_most=1 / 5
    )
    serial = [_BURST * summary(warm)["p50"]]
    yield Row(
        f"{_BURST} at once, each with a command", "ms", bursts, f"{_BURST} warm TTIs", serial, at_most=1
    )


def virtual_machines() -> Iterator[Row]:
    images = vm_images_dir()
    with (
        deployed(1, 1, "qemu", qemu_images_dir=images) as pooled,
        deployed(1, 0, "qemu", qemu_images_dir=images) as restoring,
        deployed(1, 0, "qemu", qemu_images_dir=images, qemu_boot_snapshots=False) as booting,
    ):
        (driver,) = pooled.worker.logs("driver_ready")
        first = in_a_row(restoring, 0, 1)
        warm, cold, booted = [], [], []
        for _ in range(_VM_ROUNDS):
            warm += in_a_row(pooled, 1, 1)
            cold += in_a_row(restoring, 0, 1)
            booted += in_a_row(booting, 0, 1)
        if restoring.worker.logs("boot_snapshot_dropped") or restoring.worker.logs("boot_snapshot_not_made"):
            raise RuntimeError("a guest that was to be restored had a full boot")
    full = "Cold TTI by a full boot of the same image"
    yield Row(f"Cold TTI on {driver['detail']}", "ms", cold, full, booted, at_most=1 / 4)
    yield Row("The first cold TTI there, which takes the boot snapshot", "ms", first, full, booted)
    yield Row("Warm TTI there", "ms", warm, "Cold TTI there", cold)
