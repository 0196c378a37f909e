"""SSH connections, and the behaviour that rests on private parts of asyncssh."""

import asyncio
import select
import socket
import struct
from contextlib import asynccontextmanager

import asyncssh
import pytest
import uvloop

from traforetto.common.api.limits import MIB
from traforetto.common.fairness.budgets import ClientBudget
from traforetto.worker.ssh.asyncssh_internals import round_trip
from traforetto.worker.ssh.channel import Channel
from traforetto.worker.ssh.connect import open_ssh

pytestmark = pytest.mark.quick


async def test_a_connection_that_is_reset_before_its_handshake_is_an_ordinary_failure():
    with socket.create_server(("127.0.0.1", 0)) as server:
        ours = socket.create_connection(server.getsockname())
        with server.accept()[0] as theirs:
            theirs.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        select.select([ours], [], [], 30)
        with pytest.raises(ConnectionResetError):
            await open_ssh(ours, "guest", known_hosts=None)


class Open(asyncssh.SSHServer):
    def session_requested(self):
        return Session()

    def begin_auth(self, username):
        return False


class Session(asyncssh.SSHServerSession):
    def shell_requested(self):
        return True


@asynccontextmanager
async def session(**options):
    """Our end of a session, with its connection, and the server's connection and socket."""
    ours, theirs = socket.socketpair()
    key = asyncssh.generate_private_key("ssh-ed25519")
    server, client = await asyncio.gather(
        asyncssh.run_server(theirs, server_factory=Open, server_host_keys=[key], encoding=None, **options),
        open_ssh(ours, "guest", host="guest", known_hosts=None),
    )
    channel = Channel(client, MIB, lambda: ClientBudget().pacer, lambda _: None)
    try:
        await client.create_session(lambda: channel)
        yield channel, client, server, theirs
    finally:
        server.abort()
        client.abort()
        await asyncio.gather(server.wait_closed(), client.wait_closed())


async def test_a_round_trip_tells_whether_the_server_is_there_and_a_lost_connection_ends_no_output():
    async with session() as (channel, client, server, _):
        assert await round_trip(client)
        server.abort()
        assert not await round_trip(client)
        assert await channel.read() is None and not channel.output_ended


async def test_a_guest_that_offers_a_huge_window_and_reads_nothing_holds_the_writer_back():
    async with session(window=1024 * MIB) as (channel, _, _, theirs):
        asyncio.get_running_loop()._remove_reader(theirs.fileno())
        await channel.write(bytes(2 * MIB))
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(channel.write(bytes(4 * MIB)), 1)


def test_a_write_to_a_socket_that_has_just_broken_raises_nothing_under_uvloop():
    async def write_until_closed():
        async with session() as (channel, client, _, theirs):
            theirs.shutdown(socket.SHUT_RD)
            while not client.is_closed():
                channel.send_signal("INT")
                await asyncio.sleep(0)

    uvloop.run(write_until_closed())
