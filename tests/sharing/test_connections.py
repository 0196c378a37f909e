"""Connections that have shown no token."""

from contextlib import ExitStack, suppress

from tests.harness import raw
from tests.harness.memory import growing_under
from tests.harness.waiting import eventually
from traforetto.common.http.serving.server import raise_open_file_limit


def test_one_that_never_ends_its_head_is_closed_within_a_minute_and_a_waiting_client_is_not(shared):
    with ExitStack() as stack, shared.api.create() as box:
        quiet_socket = stack.enter_context(box.socket(command="cat", interactive=True))
        silent, trickling = [], []
        for service in (shared.controller, shared.workers[0]):
            silent.append(stack.enter_context(raw.connect_to(service.url)))
            trickling.append(stack.enter_context(raw.connect_to(service.url)))
            trickling.append(kept := stack.enter_context(raw.begin("GET", f"{service.url}/nowhere", {})))
            answer = b""
            while not answer.endswith(b"}}"):
                answer += kept.recv(4096)
        for connection in trickling:
            connection.sendall(b"GET /health HTTP/1.1\r\nSlow: ")
        for connection in (*silent, *trickling):
            connection.setblocking(False)

        def all_closed():
            for connection in trickling:
                with suppress(OSError):
                    connection.send(b"x")
            return all(map(raw.is_closed, (*silent, *trickling)))

        eventually(all_closed, 60, 1)
        quiet_socket.send('{"type": "stdin", "data": "aGk="}')
        assert "aGk=" in quiet_socket.recv(30)


def test_many_unfinished_heads_take_bounded_memory_and_cost_no_client_its_connection(shared):
    raise_open_file_limit()
    with growing_under(shared.workers[0], 100), shared.api.create() as box, ExitStack() as stack:
        kept = stack.enter_context(raw.connect_to(shared.workers[0].url))
        for _ in range(2000):
            with suppress(ConnectionError):
                connection = stack.enter_context(raw.connect_to(shared.workers[0].url))
                connection.sendall(b"GET / HTTP/1.1\r\nLong: " + b"x" * 100_000)
        assert box.sh("echo served") == "served"
        kept.sendall(b"GET /health HTTP/1.1\r\nHost: worker\r\n\r\n")
        assert raw.status_on(kept) == 200


def test_a_body_cannot_go_on_without_end_in_its_trailers(shared):
    with shared.api.create() as box:
        headers = box.api.headers() | {"Transfer-Encoding": "chunked"}
        with raw.begin("POST", f"{box.created['url']}/exec", headers) as connection:
            with suppress(ConnectionError):
                connection.sendall(b"0\r\nTrailer: " + b"x" * 200_000)
            assert raw.status_on(connection) == 431
