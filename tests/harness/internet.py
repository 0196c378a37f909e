"""A small internet in a network namespace of the test's own, which has no route out."""

import ctypes
import os
import socket
import socketserver
import subprocess
import threading
from contextlib import ExitStack, suppress
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import dns.message
import dns.rcode
import dns.rrset
from websockets.exceptions import ConnectionClosed

from tests.harness.tools import need, need_root

NEW_NETWORK = 0x40000000
PUBLIC = "11.0.0.0/24"  # public by the rules, and here nobody's but the test's
NAME_SERVER = "11.0.0.53"
_WITH_ITS_RESOLVER = 'mount --bind "$0" /etc/resolv.conf && exec "$@"'


class _Quiet(SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass


class _Echo(socketserver.BaseRequestHandler):
    """It speaks first, as a database does."""

    def handle(self):
        with suppress(OSError):
            self.request.sendall(b"hello\n")
            while data := self.request.recv(1 << 16):
                self.request.sendall(data)
            self.request.sendall(b"bye\n")


class Internet(ExitStack):
    """While it is open, this thread and all that it starts are in that namespace."""

    def __init__(self, folder):
        super().__init__()
        self.folder, self.records, self.asked = folder, {}, []

    def __enter__(self):
        need_root("for a network namespace")
        ip, libc = need("ip", "iproute2"), ctypes.CDLL(None)
        home = os.open("/proc/thread-self/ns/net", os.O_RDONLY)
        self.callback(os.close, home)
        assert libc.unshare(NEW_NETWORK) == 0
        self.callback(libc.setns, home, NEW_NETWORK)
        subprocess.run([ip, "link", "set", "lo", "up"], check=True)
        subprocess.run([ip, "route", "add", "local", PUBLIC, "dev", "lo"], check=True)
        self.resolv_conf = self.folder / "resolv.conf"
        self.resolv_conf.write_text(f"nameserver {NAME_SERVER}\n")
        self.serve(socketserver.UDPServer((NAME_SERVER, 53), self._answer))
        return self

    @property
    def worker_prefix(self):
        return ("unshare", "--mount", "sh", "-c", _WITH_ITS_RESOLVER, self.resolv_conf)

    def name(self, name, *values, kind="A"):
        self.records.setdefault(f"{name}.", {})[kind] = values

    def serve(self, server):
        server.daemon_threads = True
        self.enter_context(server)
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        self.callback(server.shutdown)
        return server

    def serve_folder(self, address, folder, port=80):
        self.serve(ThreadingHTTPServer((address, port), partial(_Quiet, directory=folder)))

    def serve_echo(self, address, port=7):
        server = socketserver.ThreadingTCPServer((address, port), _Echo, bind_and_activate=False)
        server.request_queue_size = 512
        server.server_bind()
        server.server_activate()
        self.serve(server)

    def serve_tunnel(self, address, port, open_socket):
        """Passes each connection on to a sandbox's `/tunnel`."""

        def handle(link, asker, server):
            def inward():
                with suppress(ConnectionClosed, OSError):
                    while data := link.recv(1 << 16):
                        tunnel.send(data)

            with open_socket() as tunnel, suppress(ConnectionClosed, OSError):
                threading.Thread(target=inward, daemon=True).start()
                while data := tunnel.recv():
                    link.sendall(data)

        self.serve(socketserver.ThreadingTCPServer((address, port), handle))

    def _answer(self, request, asker, server):
        query = dns.message.from_wire(request[0])
        answer, name = dns.message.make_response(query, True), str(query.question[0].name)
        self.asked.append(name[:-1])
        kind = query.question[0].rdtype.name
        if name not in self.records:
            answer.set_rcode(dns.rcode.NXDOMAIN)
        elif values := self.records[name].get(kind):
            answer.answer.append(dns.rrset.from_text_list(name, 0, "IN", kind, values))
        request[1].sendto(answer.to_wire(), asker)


def upstream_proxy(internet, address, login, own_names):
    """A company's proxy. Gives the first line of each request that had the `login`."""
    seen = []

    class Handler(socketserver.StreamRequestHandler):
        rbufsize = 0

        def handle(self):
            head = list(iter(lambda: self.rfile.readline().strip(), b""))
            method, target, _ = head[0].decode().split()
            if b"Proxy-Authorization: Basic " + login not in head or "blocked" in target:
                return self.wfile.write(b"HTTP/1.1 403 No\r\n\r\n")
            seen.append(f"{method} {target}")
            if method != "CONNECT":
                return self.wfile.write(b"HTTP/1.1 200 OK\r\n\r\nby the proxy")
            host, _, port = target.rpartition(":")
            with socket.create_connection((own_names.get(host, host), int(port))) as far:
                self.wfile.write(b"HTTP/1.1 200 OK\r\n\r\n")
                threading.Thread(target=_copy, args=(self.request, far), daemon=True).start()
                return _copy(far, self.request)

    internet.serve(socketserver.ThreadingTCPServer((address, 3128), Handler))
    return seen


def _copy(source, target):
    with suppress(OSError):
        while data := source.recv(1 << 16):
            target.sendall(data)
        target.shutdown(socket.SHUT_WR)
