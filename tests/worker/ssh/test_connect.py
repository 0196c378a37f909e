import asyncio
import os
import select
import socket
import struct
from contextlib import asynccontextmanager

import asyncssh
import pytest
from asyncssh.constants import MSG_CHANNEL_DATA
from asyncssh.packet import String

from traforetto.worker.ssh.connect import open_ssh

LARGE = os.urandom(100_000)


async def test_a_connection_that_is_reset_before_its_handshake_is_an_ordinary_failure():
    with socket.create_server(("127.0.0.1", 0)) as server:
        ours = socket.create_connection(server.getsockname())
        with server.accept()[0] as theirs:
            theirs.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        select.select([ours], [], [], 30)
        with pytest.raises(ConnectionResetError):
            await open_ssh(ours, "guest", known_hosts=None)


class Open(asyncssh.SSHServer):
    def begin_auth(self, username):
        return False


@asynccontextmanager
async def session(window=1 << 20, **options):
    """Our end of a session, and the end of a stock server."""
    ours, theirs = socket.socketpair()
    served = asyncio.Queue()
    server, client = await asyncio.gather(
        asyncssh.run_server(
            theirs,
            server_factory=Open,
            server_host_keys=[asyncssh.generate_private_key("ssh-ed25519")],
            process_factory=served.put_nowait,
            encoding=None,
            **options,
        ),
        open_ssh(ours, "guest", host="guest", known_hosts=None),
    )
    async with server, client:
        yield await client.create_process(window=window, max_pktsize=256 << 10), await served.get()


@pytest.mark.parametrize("cipher", ["aes128-gcm@openssh.com", "aes128-ctr", "chacha20-poly1305@openssh.com"])
async def test_large_and_small_packets_keep_their_order_through_changes_of_keys(cipher):
    pieces = [os.urandom(size) for size in (1, 16_370, 16_384, 300_000, 5, 100_000) * 8]
    async with session(encryption_algs=[cipher], rekey_bytes=500_000) as (ours, theirs):
        for piece in pieces:
            theirs.stdout.write(piece)
            theirs.stderr.write(piece[::-1])
        theirs.exit(0)
        assert await ours.communicate() == (b"".join(pieces), b"".join(piece[::-1] for piece in pieces))


@pytest.mark.parametrize(
    ("fault", "complaint"),
    [
        ("altered", "MAC verification failed"),
        ("past the window", "Window exceeded"),
        ("too large", "Max packet size exceeded"),
        ("cut short", "Incomplete packet"),
        ("for no channel", "Invalid channel number"),
    ],
)
async def test_a_faulty_large_packet_ends_the_connection_and_is_not_delivered(fault, complaint):
    async with session(50_000 if fault == "past the window" else 1 << 20) as (ours, theirs):
        connection = theirs.channel.get_connection()
        data = String(LARGE * 3 if fault == "too large" else LARGE)
        if fault == "altered":
            send = connection._send
            connection._send = lambda packet: send(
                packet[:500] + bytes(32) + packet[532:] if len(packet) > len(LARGE) else packet
            )
        number = struct.pack(">I", 9 if fault == "for no channel" else 0)
        connection.send_packet(MSG_CHANNEL_DATA, number, data[:-1] if fault == "cut short" else data)
        await ours.wait_closed()
        with pytest.raises(asyncssh.DisconnectError, match=complaint):
            await ours.stdout.read(1)
