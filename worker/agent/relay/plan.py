"""The protocol, ports and address ranges that a guest's relay and the worker share.

| To | Request | Response |
|---|---|---|
| The proxy | `CONNECT HOST:PORT` | As any HTTP proxy's |
| The proxy | `RESOLVE NAME:TYPE` | Each record's data in hex, or `*` for "make up an address". 4xx is no such name. |
| The proxy | `REFUSED ADDRESS:PORT` | Nothing. A closed zone turned this connection away. |
| `CONTROL_PORT` | A line with the zones that are to be open | A line |

A connection belongs to one of three zones, by its address, and each zone has a listener. A closed one makes `connect`
itself fail, which is a courtesy and no isolation: the worker checks whatever comes through an open one.
"""

PROXY_PORT = 3128
# Above the ports that Linux hands out by itself.
DNS_PORT = 61053
CONTROL_PORT = 61054
ZONE_PORTS = {"named": 61055, "private": 61056, "public": 61057}
OPEN_AT_BOOT = ("named", "public")

NAME_SERVER = "198.18.0.1"
RESOLV_CONF = f"nameserver {NAME_SERVER}\n"
SYNTHETIC = ("198.18.0.0", "198.19.255.255")  # set aside for benchmarks, and so nobody's
PRIVATE = (
    ("10.0.0.0", "10.255.255.255"),
    ("100.64.0.0", "100.127.255.255"),
    ("169.254.0.0", "169.254.255.255"),
    ("172.16.0.0", "172.31.255.255"),
    ("192.168.0.0", "192.168.255.255"),
)
ZONE_RANGES = (
    ("named", *SYNTHETIC),
    *(("private", first, last) for first, last in PRIVATE),
    ("public", "0.0.0.0", "255.255.255.255"),
)

A, MX, TXT, SRV = RECORD_TYPES = (1, 15, 16, 33)
MAX_CONNECTIONS = 224
MAX_LOOK_UPS = 32
