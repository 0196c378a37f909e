"""One short command: against SWE-ReX, and beside a sandbox that floods its output."""

import json
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from http.client import HTTPConnection
from urllib.parse import urlsplit

from benchmarks.suite.peer import Peer
from benchmarks.suite.results import Row, milliseconds
from benchmarks.suite.rig import COMMAND, deployed, say_hi
from tests.harness.api import bearer, stream_of
from traforetto import Sandbox

_ROUNDS = 10
_EACH = 100


def _by_http_client(connection: HTTPConnection, box: Sandbox) -> None:
    connection.request(
        "POST", f"/sandboxes/{box.id}/exec?wait=30", json.dumps({"command": COMMAND}).encode(), bearer()
    )
    if stream_of(json.load(connection.getresponse())["frames"], "stdout") != b"hi\n":
        raise RuntimeError("the command gave the wrong output")


def execs() -> Iterator[Row]:
    alone: list[float] = []
    beside: list[float] = []
    peer: list[float] = []
    alike: list[float] = []
    with deployed(4, 0) as rig, rig.create() as box, rig.create() as neighbour, Peer() as server:
        server.start()
        for _ in range(_ROUNDS):
            peer += [milliseconds(server.say_hi) for _ in range(_EACH)]
            alone += [milliseconds(lambda: say_hi(box)) for _ in range(_EACH)]
            with closing(HTTPConnection(urlsplit(box.info.url).netloc)) as connection:
                alike += [milliseconds(partial(_by_http_client, connection, box)) for _ in range(_EACH)]
            flood = neighbour.exec("yes")
            beside += [milliseconds(lambda: say_hi(box)) for _ in range(_EACH)]
            if flood.info().state != "running":
                raise RuntimeError("the flood ended early")
            flood.kill()
    against = "SWE-ReX's `/execute`"
    yield Row("A short exec by the SDK", "ms", alone, against, peer, at_most=1.1)
    yield Row("The same by `http.client`, as the peer's is sent", "ms", alike, against, peer)
    yield Row("Its p95 beside a flood", "ms", beside, "Alone", alone, at_most=5, compared=("p95", "p95"))
