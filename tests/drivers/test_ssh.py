import select
import socket
import struct

import pytest

from traforetto.worker.drivers.ssh import open_ssh


async def test_a_connection_that_is_reset_before_its_handshake_is_an_ordinary_failure():
    with socket.create_server(("127.0.0.1", 0)) as server:
        ours = socket.create_connection(server.getsockname())
        with server.accept()[0] as theirs:
            theirs.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        select.select([ours], [], [], 30)
        with pytest.raises(ConnectionResetError):
            await open_ssh(ours, "guest", known_hosts=None)
