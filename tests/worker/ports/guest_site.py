"""Runs inside a guest: a web server on 8000, a WebSocket server on 8001, and raw TCP on 8002 to 8004."""

import hashlib
import json
import socket
import socketserver
import sys
import threading
import time
from contextlib import suppress
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qsl, urlsplit

sys.path.insert(0, "websockets.zip")

from websockets.sync.server import serve
from websockets.utils import accept_key

BLOCK = bytes(range(256)) * 4096


def wait_for_file(name):
    while not Path(name).exists():
        time.sleep(0.05)


class Site(SimpleHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def __getattr__(self, name):
        if name.startswith("do_"):
            return self.do_GET
        raise AttributeError(name)

    def do_GET(self):
        url = urlsplit(self.path)
        self.pairs = parse_qsl(url.query, encoding="latin-1")
        self.query = dict(self.pairs)
        getattr(self, "route_" + url.path.split("/")[1], super().do_GET)()

    def body(self):
        if "Transfer-Encoding" in self.headers:
            while size := int(self.rfile.readline(), 16):
                yield self.rfile.read(size)
                self.rfile.readline()
            self.rfile.readline()
        left = int(self.headers.get("Content-Length", 0))
        while left and (piece := self.rfile.read(min(left, len(BLOCK)))):
            left -= len(piece)
            yield piece

    def answer(self, status, headers, body=b""):
        self.send_response(status)
        for name, value in headers:
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def route_echo(self):
        if "after" in self.query:
            wait_for_file(self.query["after"])
        digest = hashlib.sha256()
        for piece in self.body():
            digest.update(piece)
        headers = {name.lower(): value for name, value in self.headers.items()}
        seen = {"method": self.command, "target": self.path, "headers": headers, "sha256": digest.hexdigest()}
        body = json.dumps(seen).encode()
        self.answer(200, [("Content-Type", "application/json"), ("Content-Length", len(body))], body)

    def route_headers(self):
        headers = [pair for pair in self.pairs if pair[0] != "status"]
        self.answer(int(self.query.get("status", 200)), headers)

    def route_blocks(self):
        """Notes in a file how many it has sent, and in another that it has stopped."""
        count, note = int(self.query["count"]), Path(self.query["note"])
        self.answer(200, [("Content-Length", count * len(BLOCK))])
        with suppress(OSError):
            for sent in range(count):
                note.with_suffix(".new").write_text(str(sent))
                note.with_suffix(".new").rename(note)
                self.wfile.write(BLOCK)
        note.with_suffix(".stopped").touch()

    def route_events(self):
        self.answer(200, [("Content-Type", "text/event-stream")], b"data: first\n\n")
        wait_for_file(self.query["after"])
        self.wfile.write(b"data: second\n\n")

    def route_raw(self):
        """Sends a file as the whole answer, or as all that follows a WebSocket handshake."""
        if "upgrade" in self.query:
            accept = ("Sec-WebSocket-Accept", accept_key(self.headers["Sec-WebSocket-Key"]))
            self.answer(101, [("Connection", "Upgrade"), ("Upgrade", "websocket"), accept])
        self.wfile.write(Path(self.query["file"]).read_bytes())
        if "hang" in self.query:
            self.rfile.read()
        self.close_connection = True

    def log_message(self, *arguments):
        pass


def talk(connection):
    request = connection.request
    connection.send(json.dumps({"target": request.path, "headers": dict(request.headers)}))
    try:
        for message in connection:
            if message == "close":
                connection.close(4001, "as asked")
            elif message == "fragments":
                connection.ping().wait()
                connection.send(["in ", "three ", "parts"])
            else:
                connection.send(message)
    finally:
        Path("closed_with").write_text(f"{connection.close_code} {connection.close_reason}")


class Digest(socketserver.StreamRequestHandler):
    """Answers only once the client has ended its direction."""

    def handle(self):
        self.wfile.write(hashlib.sha256(self.rfile.read()).hexdigest().encode())


class GreetThenListen(socketserver.StreamRequestHandler):
    """Ends its own direction first."""

    def handle(self):
        self.wfile.write(b"hello")
        self.connection.shutdown(socket.SHUT_WR)
        Path("heard").write_bytes(self.rfile.read())


class Tcp6(socketserver.ThreadingTCPServer):
    address_family = socket.AF_INET6


def first_offered(connection, offered):
    return offered[0] if offered else None


ThreadingHTTPServer.request_queue_size = 128
servers = [
    ThreadingHTTPServer(("127.0.0.1", 8000), Site),
    serve(talk, "127.0.0.1", 8001, max_size=None, select_subprotocol=first_offered),
    socketserver.ThreadingTCPServer(("127.0.0.1", 8002), Digest),
    socketserver.ThreadingTCPServer(("127.0.0.1", 8003), GreetThenListen),
]
with suppress(OSError):
    servers.append(Tcp6(("::1", 8004), Site))
    Path("has_ipv6").touch()
for server in servers:
    threading.Thread(target=server.serve_forever).start()
Path("serving").touch()
