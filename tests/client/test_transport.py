"""Retries and resumption, with a relay in front of a real worker that breaks connections on request."""

import re
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import pytest

from tests.harness.cluster import Cluster, free_port
from tests.harness.sdk import client_of
from tests.harness.waiting import eventually
from traforetto import AsyncSandbox, Sandbox, errors


class Relay:
    def __init__(self, port):
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.url = f"http://127.0.0.1:{self.listener.getsockname()[1]}"
        self.port, self.sockets, self.requests = port, [], []
        self.lose_answer_to = self.refuse = self.cut_after_bytes = None
        self.cuts = 0
        threading.Thread(target=self.accept, daemon=True).start()

    def accept(self):
        while True:
            try:
                near, _ = self.listener.accept()
            except OSError:
                return
            self.sockets.append(near)
            threading.Thread(target=self.serve, args=[near], daemon=True).start()

    def serve(self, near):
        doomed = threading.Event()
        with suppress(OSError), near, socket.create_connection(("127.0.0.1", self.port)) as far:
            threading.Thread(target=self.answer, args=[far, near, doomed], daemon=True).start()
            while data := near.recv(65536):
                if line := re.match(rb"([A-Z]+ /\S*) HTTP/1.1", data):
                    self.requests.append(request := line[1].decode())
                    if self.refuse and re.search(self.refuse, request):
                        break
                    if self.lose_answer_to and re.search(self.lose_answer_to, request):
                        self.lose_answer_to = None
                        doomed.set()
                far.sendall(data)
            far.shutdown(socket.SHUT_RDWR)

    def answer(self, far, near, doomed):
        passed = 0
        with suppress(OSError):
            while data := far.recv(65536):
                passed += len(data)
                if doomed.is_set() or passed > (self.cut_after_bytes or passed):
                    self.cuts += 1
                    break
                near.sendall(data)
            near.shutdown(socket.SHUT_RDWR)

    def close(self):
        for each in (self.listener, *self.sockets):
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
        self.listener.close()


@pytest.fixture(scope="module")
def relayed(tmp_path_factory):
    port = free_port()
    with (
        Cluster(tmp_path_factory.mktemp("relayed"), heartbeat_seconds=2) as own,
        closing(Relay(port)) as relay,
    ):
        own.add_worker(port=port, advertise_url=relay.url, max_live_sandboxes=2)
        with Sandbox.create(client=client_of(own)) as box:
            yield own, relay, box


@pytest.fixture
def relay(relayed):
    relay = relayed[1]
    relay.cuts, relay.requests[:] = 0, []
    yield relay
    relay.lose_answer_to = relay.refuse = relay.cut_after_bytes = None


@pytest.fixture
def box(relayed):
    return relayed[2]


@pytest.fixture
def client(relayed):
    return client_of(relayed[0])


def test_a_short_command_is_one_request_on_a_kept_connection(relay, box):
    connections = len(relay.sockets)
    assert [box.run(f"echo {n}").stdout for n in range(5)] == [f"{n}\n" for n in range(5)]
    assert relay.requests == [f"POST /sandboxes/{box.id}/exec?wait=30"] * 5
    assert len(relay.sockets) == connections


def test_a_command_whose_answer_is_lost_runs_once(relay, box):
    relay.lose_answer_to = "POST .*/exec"
    assert box.run("echo x >> count; cat count").stdout == "x\n"
    assert relay.cuts == 1


def test_a_retry_does_not_wait_for_the_command_so_that_each_outage_has_its_own_time(relay, box):
    relay.lose_answer_to = "POST .*/exec"
    assert box.run("echo once").stdout == "once\n"
    assert [request.partition("?")[2] for request in relay.requests[:2]] == ["wait=30", "wait=0"]


def test_a_create_whose_answer_is_lost_makes_one_sandbox(relay, client):
    relay.lose_answer_to = r"POST /sandboxes\?"
    with Sandbox.create(client=client, tags={"lost": "once"}) as made:
        assert [each.id for each in Sandbox.list(tags={"lost": "once"}, client=client)] == [made.id]
    assert relay.cuts == 1


def test_input_whose_answer_is_lost_arrives_once(relay, box):
    running = box.exec("cat", interactive=True)
    relay.lose_answer_to = "/stdin"
    running.write("once")
    assert sum("/stdin" in request for request in relay.requests) == 2
    running.close_stdin()
    assert running.wait().stdout == "once"


COUNTING = "echo 0; read go; seq 1500000"
COUNTED = "".join(f"{n}\n" for n in range(1500001))


def test_a_stream_that_keeps_breaking_loses_and_doubles_nothing(relay, box):
    relay.cut_after_bytes = 2_500_000
    running, seen = box.exec(COUNTING, interactive=True), []
    for output in running.stream():
        if not seen:
            running.close_stdin()
        seen.append(output.text)
    assert "".join(seen) == COUNTED
    assert relay.cuts >= 2 and any("/exec/ws" in request for request in relay.requests)


async def test_an_async_stream_resumes_too(relay, box, client):
    relay.cut_after_bytes = 2_500_000
    running, seen = (
        await (await AsyncSandbox.connect(box.id, client=client)).exec(COUNTING, interactive=True),
        [],
    )
    async for output in running.stream():
        if not seen:
            await running.close_stdin()
        seen.append(output.text)
    assert "".join(seen) == COUNTED
    assert relay.cuts >= 2


def test_streaming_works_where_websockets_do_not(relay, box):
    relay.refuse = "/exec/ws"
    running = box.exec("echo a; read go; echo b", interactive=True)
    stream = running.stream()
    assert next(stream).text == "a\n"
    running.close_stdin()
    assert [output.text for output in stream] == ["b\n"]
    assert any("/exec/ws" in request for request in relay.requests)


def test_a_broken_download_is_an_error_and_leaves_no_part(relay, box, tmp_path):
    box.run("head -c 9000000 /dev/zero > big", check=True)
    relay.cut_after_bytes = 2_500_000
    with pytest.raises(errors.UnavailableError):
        box.files.download("big", tmp_path / "big")
    assert list(tmp_path.iterdir()) == []


def test_a_create_waits_for_room_as_retry_after_asks(relayed, client):
    cluster = relayed[0]

    def refusals():
        return cluster.controller.metric("controller_no_capacity_total")

    with Sandbox.create(client=client) as last, ThreadPoolExecutor() as pool:
        before = refusals()
        with pytest.raises(errors.NoCapacityError):
            Sandbox.create(client=client_of(cluster, retry_seconds=0.9))
        assert refusals() == before + 1
        waiting = pool.submit(Sandbox.create, client=client)
        eventually(lambda: refusals() > before + 1)
        last.delete()
        waiting.result().delete()


def test_a_worker_that_comes_back_at_another_address_is_found_again(relayed, relay, client):
    cluster, _, first = relayed
    box = Sandbox.connect(first.id, client=client_of(cluster, retry_seconds=120))
    box.files.write("note", "still here")
    [worker] = cluster.workers
    worker.stop()
    relay.close()
    worker.settings["advertise_url"] = None
    worker.launch()
    assert box.run("cat note").stdout == "still here"
    assert box.port_url(80).startswith(worker.url)


def test_a_sandbox_is_not_given_up_while_a_new_controller_has_yet_to_meet_its_worker(make_cluster):
    cluster = make_cluster()
    worker = cluster.add_worker()
    box = Sandbox.create(client=client_of(cluster, retry_seconds=1))
    for service in (worker, cluster.controller):
        service.kill()
    cluster.controller.start()
    cluster.wait_until_settled()
    with pytest.raises(errors.UnavailableError):
        box.renew(600)
    worker.start()
    assert box.run("echo back").stdout == "back\n"
