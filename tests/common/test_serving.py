"""How an answer reaches the socket."""

import asyncio
from unittest.mock import Mock

from traforetto.common.http.serving.connection import _InnerTransport

HEAD, LARGE = b"HTTP/1.1 200 OK\r\n\r\n", bytes(100_000)


def test_a_head_leaves_with_a_small_body_and_waits_for_no_late_one():
    async def writes_of(*pieces, close=False):
        written = []
        transport = _InnerTransport(Mock(is_closing=lambda: False, write=written.append), Mock())
        for piece in pieces:
            transport.write(piece)
        if close:
            transport.close()
        else:
            await asyncio.sleep(0)
        return list(written)

    assert asyncio.run(writes_of(HEAD, b"a", b"b")) == [HEAD + b"a", b"b"]
    assert asyncio.run(writes_of(HEAD, LARGE, HEAD, HEAD)) == [HEAD, LARGE, HEAD + HEAD]
    assert asyncio.run(writes_of(HEAD)) == asyncio.run(writes_of(HEAD, close=True)) == [HEAD]
