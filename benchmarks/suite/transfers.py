"""Files and output through the worker, against a plain SSH channel to the same guest."""

import os
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from time import perf_counter

import uvloop
from pybase64 import b64decode
from pydantic_core import from_json
from websockets.asyncio.client import connect

from benchmarks.suite.results import MIB, Row, milliseconds
from benchmarks.suite.rig import Rig, deployed
from traforetto import Sandbox
from traforetto.worker.host.unix_sockets import connect_to
from traforetto.worker.ssh.channel import PACKET_BYTES, WINDOW_BYTES
from traforetto.worker.ssh.connect import open_ssh

_ROUNDS = 5
_SIZE_MIB = 256
_BLOCK = os.urandom(MIB)


def _check(size: int, mib: int = _SIZE_MIB) -> None:
    if size != mib * MIB:
        raise RuntimeError(f"{size} bytes arrived, and not {mib} MiB")


async def _by_channel(guest: Path, command: str, send_mib: int) -> float:
    """With the worker's cipher, window and packet size. Gives milliseconds, without the handshake."""
    async with await open_ssh(await connect_to(guest / "ssh"), "guest", known_hosts=None) as connection:
        began, size = perf_counter(), 0
        process = await connection.create_process(command, window=WINDOW_BYTES, max_pktsize=PACKET_BYTES)
        for _ in range(send_mib):
            process.stdin.write(_BLOCK)
            await process.stdin.drain()
        process.stdin.write_eof()
        while data := await process.stdout.read(WINDOW_BYTES):
            size += len(data)
        await process.wait(check=True)
        _check(size + send_mib * MIB)
        return (perf_counter() - began) * 1000


async def _by_socket(rig: Rig, box: Sandbox) -> float:
    url = f"ws{box.info.url.removeprefix('http')}/exec/ws?command=cat+big"
    began, size = perf_counter(), 0
    async with connect(url, additional_headers=rig.cluster.api.headers(), proxy=None) as socket:
        async for text in socket:
            size += len(b64decode(from_json(text).get("data", ""), validate=True))
    _check(size)
    return (perf_counter() - began) * 1000


def _upload(box: Sandbox, mib: int = _SIZE_MIB) -> None:
    _check(box.files.write("big", (_BLOCK for _ in range(mib))).size, mib)


def _download(box: Sandbox, mib: int = _SIZE_MIB) -> None:
    _check(sum(map(len, box.files.stream("big"))), mib)


def throughput() -> Iterator[Row]:
    rates: dict[str, list[float]] = {name: [] for name in ("raw up", "up", "raw down", "down", "socket")}

    def note(name: str, took_ms: float) -> None:
        rates[name].append(_SIZE_MIB / took_ms * 1000)

    with deployed(1, 0) as rig, rig.create() as box:
        (guest,) = rig.worker.guest_folders()
        for _ in range(_ROUNDS):
            box.run("rm -f big", check=True)
            note("raw up", uvloop.run(_by_channel(guest, "exec cat >big", _SIZE_MIB)))
            box.run("rm big", check=True)
            note("up", milliseconds(lambda: _upload(box)))
            note("raw down", uvloop.run(_by_channel(guest, "exec cat big", 0)))
            note("down", milliseconds(lambda: _download(box)))
            note("socket", uvloop.run(_by_socket(rig, box)))
    raw = "A raw asyncssh channel"
    yield Row(f"Upload of {_SIZE_MIB} MiB", "MiB/s", rates["up"], raw, rates["raw up"], at_least=0.8)
    yield Row(f"Download of {_SIZE_MIB} MiB", "MiB/s", rates["down"], raw, rates["raw down"], at_least=0.8)
    yield Row("Output over a WebSocket", "MiB/s", rates["socket"], raw, rates["raw down"], at_least=0.35)


def _rise_mib(rig: Rig, work: Callable[[], None]) -> float:
    worker, done = rig.worker_process, threading.Event()
    readings = [worker.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.005):
            readings.append(worker.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        work()
    finally:
        done.set()
        watcher.join()
    return (max(readings) - readings[0]) / MIB


def large_files() -> Iterator[Row]:
    with deployed(1, 0) as rig, rig.create() as box:
        rises = {
            "upload": _rise_mib(rig, lambda: _upload(box, 1024)),
            "download": _rise_mib(rig, lambda: _download(box, 1024)),
        }
    for name, rise in rises.items():
        yield Row(f"The worker's growth in a 1 GiB {name}", "MiB", [rise], "The allowance", [64], at_most=1)
