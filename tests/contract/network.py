"""DNS and TCP for programs that know of no proxy. The inheriting class supplies `guest`, in the `world` below."""

from contextlib import contextmanager

from tests.harness.internet import Internet
from tests.harness.waiting import eventually

NO_PROXY = dict.fromkeys(("HTTP_PROXY", "HTTPS_PROXY", "http_proxy", "https_proxy", "NODE_USE_ENV_PROXY"), "")
ADDRESSES = {"one.example": "11.0.0.1", "two.example": "11.0.0.2"}
TRY = """
import socket, sys
for target in sys.argv[1:]:
    host, _, port = target.partition(":")
    try:
        with socket.create_connection((host, int(port or 7)), 60) as link:
            print(link.recv(5).decode() or "empty")
    except OSError as error:
        print(type(error).__name__)
"""
# Prints 0, or an error's number below 0.
FLUSH_THE_RULES = """
import socket, struct
def message(kind, body): return struct.pack("IHHII", 16 + len(body), kind, 5, 0, 0) + body
kernel = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, 12)
kernel.send(message(16, b"\\0\\0\\0\\n") + message(10 << 8 | 2, bytes(4)) + message(17, b"\\0\\0\\0\\n"))
print(struct.unpack_from("i", kernel.recv(999), 16)[0])
"""
HOLD = """
import socket, sys
links = [socket.create_connection((host, 7), 60).makefile("rwb", 0) for host in sys.argv[1:]]
print(*(link.readline().decode().strip() for link in links), flush=True)
input()
for link in links:
    try:
        link.write(b"open\\n")
        print(link.readline().decode().strip() or "ended")
    except OSError:
        print("ended")
"""


@contextmanager
def world(folder):
    with Internet(folder) as internet:
        (folder / "page").write_text("a page")
        for name, address in ADDRESSES.items():
            internet.name(name, address)
            internet.serve_echo(address)
            internet.serve_folder(address, folder)
        yield internet


def attempts(guest, *targets):
    return guest.sh(["python3", "-c", TRY, *targets]).split()


def set_policy(guest, network):
    assert guest.ok("PATCH", "/network", json={"network": network})["network"] == network


def refusals(guest):
    return {(one["host"], one["port"], one["reason"]) for one in guest.ok("GET", "/network")["refusals"]}


class NetworkContract:
    def test_public_gives_true_addresses_and_carries_tcp_both_ways(self, guest):
        set_policy(guest, "public")
        assert guest.sh("getent hosts one.example").split() == ["11.0.0.1", "one.example"]
        assert guest.sh("getent ahostsv4 two.example").split()[0] == "11.0.0.2"
        assert attempts(guest, "one.example", "11.0.0.2", "absent.example", "one.example:9") == [
            "hello",
            "hello",
            "gaierror",
            "ConnectionResetError",
        ]
        assert guest.sh("curl -s http://two.example/page", env=NO_PROXY) == "a page"
        both_ways = """
import os, socket, threading
link, data = socket.create_connection(("one.example", 7)), os.urandom(3_000_000)
threading.Thread(target=lambda: (link.sendall(data), link.shutdown(socket.SHUT_WR))).start()
print(link.makefile("rb").read() == b"hello\\n" + data + b"bye\\n")
"""
        assert guest.sh(["python3", "-c", both_ways]) == "True"

    def test_under_a_list_other_names_are_not_even_looked_up(self, guest, internet):
        set_policy(guest, {"allow": ["one.example"]})
        tried = attempts(guest, "one.example", "two.example", "data.evil.example", "11.0.0.1")
        assert tried == ["hello", "gaierror", "gaierror", "ConnectionRefusedError"]
        straight_to_a_name_server = r"""
import socket
asker = socket.socket(type=socket.SOCK_DGRAM)
asker.sendto(b"id\1\0\0\1" + bytes(6) + b"\4more\4evil\7example\0\0\x10\0\1", ("11.0.0.53", 53))
print(asker.recv(512)[3] & 15)
"""
        assert guest.sh(["python3", "-c", straight_to_a_name_server]) == "3"
        assert [name for name in internet.asked if "evil" in name] == []
        expected = {("data.evil.example", None, "policy"), ("more.evil.example", None, "policy")}
        eventually(lambda: refusals(guest) >= {*expected, ("11.0.0.1", 7, "policy")})

    def test_none_fails_at_the_connect_and_the_proxy_says_why(self, guest):
        set_policy(guest, "none")
        assert attempts(guest, "one.example", "11.0.0.2") == ["gaierror", "ConnectionRefusedError"]
        assert "policy does not allow" in guest.sh("curl -sx 127.0.0.1:3128 http://one.example/page")

    def test_a_guest_that_opens_its_own_zones_is_still_refused(self, guest):
        set_policy(guest, {"allow": ["one.example"]})
        opening = "import socket; s = socket.create_connection(('127.0.0.1', 61054)); s.send(b'public\\n'); s.recv(1)"
        guest.sh(["python3", "-c", opening])
        assert attempts(guest, "11.0.0.2") == ["ConnectionResetError"]
        set_policy(guest, "none")

    def test_a_change_ends_the_connections_that_it_no_longer_allows(self, guest):
        for policy, left in (({"allow": ["one.example"]}, ["open", "ended"]), ("none", ["ended", "ended"])):
            set_policy(guest, "public")
            holding = guest.start(["python3", "-c", HOLD, *ADDRESSES], interactive=True)
            assert guest.ok("GET", f"/exec/{holding}/frames?wait=60")["frames"]
            set_policy(guest, policy)
            guest.ok("POST", f"/exec/{holding}/stdin", content=b"\n")
            assert guest.finish(holding).text.split() == ["hello", "hello", *left]

    def test_the_guests_own_servers_are_its_own(self, guest):
        set_policy(guest, "none")
        own = """
import socket
server = socket.create_server(("0.0.0.0", 53))
socket.create_connection(("127.0.0.1", 53)).send(b"own")
print(server.accept()[0].recv(3).decode())
"""
        assert guest.sh(["python3", "-c", own], user="root") == "own"
