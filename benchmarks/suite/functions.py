"""Calls of hosted functions, beside a create and an exec, and what 100 of them cost at rest."""

import http.client
import time
from collections.abc import Iterator

import psutil

from benchmarks.suite.footprint import cpu_percent, pss_mib
from benchmarks.suite.results import Row, milliseconds
from benchmarks.suite.rig import deployed, say_hi
from tests.harness.apps import App
from tests.harness.hub import Hub
from tests.harness.waiting import eventually

_APPS, _FUNCTIONS_OF_APP = 10, 10
_ROUNDS, _EACH = 10, 100
_IDLE_SECONDS = 1
_HELLO = "def handler(ctx):\n    return {'statusCode': 200, 'body': {'hello': ctx.request.params['name']}}"
_COUNT = "def handler(ctx):\n    ctx.kv.collection('c').increment('n')\n    return {'hello': 'you'}"


def calls() -> Iterator[Row]:
    with deployed(16, 4) as rig, Hub(rig.cluster, function_idle_seconds=_IDLE_SECONDS) as hub:
        apps = [App([hub]) for _ in range(_APPS)]
        names = [(app, f"f{number}") for app in apps for number in range(_FUNCTIONS_OF_APP)]
        for app, name, source in [*((*one, _HELLO) for one in names), (apps[0], "count", _COUNT)]:
            app.save(name, source)
            app.route(f"/{name}/:name", name)
        connection = http.client.HTTPConnection("127.0.0.1", hub.settings["port"])
        services = [one.process.pid for one in (hub, rig.worker, rig.cluster.controller)]

        def call(app: App, name: str) -> float:
            def visit() -> None:
                connection.request("GET", f"/{name}/you", headers={"host": f"{app.slug}.localhost"})
                if connection.getresponse().read() != b'{"hello":"you"}':
                    raise RuntimeError("the function gave the wrong answer")

            return milliseconds(visit)

        def wait_for_zero() -> None:
            eventually(lambda: hub.metric("hub_function_sandboxes") == 0, pause=0.2)
            rig.wait_for_pool(4)

        starts, from_zero, memory = list[float](), list[float](), list[float]()
        for app, name in names:
            wait_for_zero()
            began = time.perf_counter()
            with rig.create() as box:
                say_hi(box)
                starts.append((time.perf_counter() - began) * 1000)
            rig.wait_for_pool(4)
            from_zero.append(call(app, name))

        execs, repeats, counts = list[float](), list[float](), list[float]()
        with rig.create() as box:
            for _ in range(_ROUNDS):
                rig.wait_for_pool(4)
                execs += [milliseconds(lambda: say_hi(box)) for _ in range(_EACH)]
                for samples, name in ((repeats, "f0"), (counts, "count")):
                    call(apps[0], name)
                    rig.wait_for_pool(4)
                    samples += [call(apps[0], name) for _ in range(_EACH)]
        for app, name in names:  # in a row, so that as many are alive as the worker holds
            call(app, name)
            if name == "f9":
                memory.append(pss_mib(*services, *rig.worker.guest_pids()))

        wait_for_zero()
        left = sum(len(app.sandboxes()) for app in apps)
        (idle,) = cpu_percent(psutil.Process(hub.process.pid), seconds=60)
    yield Row("A function's call from zero", "ms", from_zero, "Warm TTI", starts, at_most=3)
    yield Row("Its p95", "ms", from_zero, "The allowance", [500], at_most=1, compared=("p95", "p50"))
    yield Row("A repeat call", "ms", repeats, "A short exec", execs, at_most=1.5)
    yield Row("A repeat call that writes to `kv`", "ms", counts, "A short exec", execs)
    yield Row(
        "All services and guests, at their most", "MiB", [max(memory)], "The allowance", [1024], at_most=1
    )
    yield Row("Functions' sandboxes when idle", "sandboxes", [left], "Functions", [len(names) + 1], at_most=0)
    yield Row("CPU of the idle hub", "%", [idle], "One core", [100], at_most=0.01)
