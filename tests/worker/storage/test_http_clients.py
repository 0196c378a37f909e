from contextlib import closing, suppress

from traforetto.worker.storage.saved.repository import HttpClients


def test_requests_under_way_never_share_a_client_and_later_ones_reuse_them():
    with closing(HttpClients(trust_env=False)) as clients:
        with suppress(OSError), clients.borrow() as first, clients.borrow() as second:
            assert first is not second
            raise OSError
        with clients.borrow() as third, clients.borrow() as fourth:
            assert {third, fourth} == {first, second}
    assert first.is_closed and second.is_closed
