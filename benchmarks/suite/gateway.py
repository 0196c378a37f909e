"""E2B's SDK through the hub, beside our own client."""

import time
from collections.abc import Iterator

import e2b

from benchmarks.suite.results import Row
from benchmarks.suite.rig import COMMAND, deployed, say_hi
from tests.harness.hub import Hub

_STARTS = 60


def starts() -> Iterator[Row]:
    ours, theirs = list[float](), list[float]()
    with deployed(16, 4) as rig, Hub(rig.cluster) as hub:
        settings = {
            "api_url": hub.url,
            "sandbox_url": hub.url,
            "domain": "localhost",
            "api_key": hub.new_key(),
        }
        for _ in range(_STARTS):
            rig.wait_for_pool(4)
            began = time.perf_counter()
            with rig.create() as box:
                say_hi(box)
                ours.append((time.perf_counter() - began) * 1000)
            rig.wait_for_pool(4)
            began = time.perf_counter()
            with e2b.Sandbox.create(**settings) as sandbox:
                if sandbox.commands.run(COMMAND).stdout != "hi\n":
                    raise RuntimeError("the command gave the wrong output")
                theirs.append((time.perf_counter() - began) * 1000)
    yield Row("Warm TTI through E2B's SDK and the hub", "ms", theirs, "Our client", ours, at_most=2)
