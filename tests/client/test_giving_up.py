"""A call that is cancelled does nothing more, and one that is retried comes to an end."""

import asyncio
import socketserver
import threading
import time
from contextlib import contextmanager

import pytest

from tests.harness.api import token
from traforetto import AsyncSandbox, Client, Sandbox, errors
from traforetto.client.transport import transport


class SlowToken:
    """A token function that waits for ever once, when told to."""

    def __init__(self):
        self.stall, self.waiting = False, asyncio.Event()

    async def __call__(self):
        if self.stall:
            self.stall = False
            self.waiting.set()
            await asyncio.Event().wait()
        return token()

    async def cancel_during(self, call):
        self.stall = True
        self.waiting.clear()
        task = asyncio.create_task(call)
        await self.waiting.wait()
        task.cancel()
        with pytest.raises(asyncio.CancelledError):
            await task


async def test_a_call_that_is_cancelled_while_its_token_function_waits_never_happens(cluster, tmp_path):
    client = Client(cluster.url, token=(slow := SlowToken()))
    [worker], key = cluster.workers, tmp_path.name
    async with await AsyncSandbox.create(client=client, idempotency_key=key) as box:
        started = worker.metric("worker_exec_start_duration_seconds_count")
        await slow.cancel_during(box.run("touch ran"))
        await slow.cancel_during(box.run("touch ran", stdin=b"x" * 2**20))
        await slow.cancel_during(box.exec("touch ran"))
        await slow.cancel_during(box.run_code("open('ran', 'w')"))
        await slow.cancel_during(box.files.upload(tmp_path, "ran"))
        # Undoing this one would delete the sandbox that the key has made already.
        await slow.cancel_during(AsyncSandbox.create(client=client, idempotency_key=key))
        assert (await box.run("ls")).stdout == ""
        assert worker.metric("worker_exec_start_duration_seconds_count") == started + 1


@contextmanager
def holding_server(seconds):
    """Holds each request, and then closes its connection. Gives its URL, and the requests' first lines."""
    requests = []

    class Hold(socketserver.StreamRequestHandler):
        def handle(self):
            requests.append(self.rfile.readline().decode())
            time.sleep(seconds)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Hold) as server:
        threading.Thread(target=server.serve_forever, args=[0.05]).start()
        try:
            yield f"http://127.0.0.1:{server.server_address[1]}", requests
        finally:
            server.shutdown()


@pytest.mark.timeout(120)
async def test_retries_end_against_a_server_that_holds_each_request_and_closes(sandbox, monkeypatch):
    with holding_server(2.2) as (url, requests):
        monkeypatch.setattr(transport, "_controllers_seen", {url})
        client = Client(url, token="", retry_seconds=3)
        info = sandbox.info.model_copy(update={"url": f"{url}/sandboxes/{sandbox.id}"})
        box = AsyncSandbox(transport.Transport(client, AsyncSandbox._runtime), info)
        outcomes = await asyncio.gather(
            AsyncSandbox.create(client=client),
            asyncio.to_thread(Sandbox.create, client=client),
            asyncio.to_thread(Sandbox.connect, box.id, client=client),
            box.run("true"),
            box.files.write("big", b"x" * 2**20),
            box.attach("exec_1").wait(),
            anext(box.attach("exec_1").stream()),
            return_exceptions=True,
        )
    assert [type(outcome) for outcome in outcomes] == [errors.UnavailableError] * 7
    assert len(requests) <= 3 * len(outcomes) + 4  # three tries fit, and some ask where the sandbox is


@pytest.mark.timeout(120)
def test_long_holds_renew_the_retries_only_a_few_times(monkeypatch):
    monkeypatch.setattr(transport, "_LONG_HOLD_SECONDS", 0)
    with holding_server(0.7) as (url, requests):
        monkeypatch.setattr(transport, "_controllers_seen", {url})
        with pytest.raises(errors.UnavailableError):
            Sandbox.list(client=Client(url, token="", retry_seconds=0.6))
    assert 2 <= len(requests) <= transport._MAX_OUTAGES + 1
