"""What needs no cluster."""

from ipaddress import ip_address, ip_network

import pytest
from hypothesis import given
from hypothesis import strategies as st

from traforetto.worker.drivers.kubernetes import manifests, verdicts
from traforetto.worker.drivers.kubernetes.ending import Marked, new_mark
from traforetto.worker.drivers.kubernetes.streams import Process
from traforetto.worker.egress.rules import address_allowed

MARK = new_mark()


@given(st.lists(st.sampled_from([b"a", b"\xfd", MARK[:5], MARK[:-1] + b"x"])), st.integers(1, 40))
def test_output_ends_at_its_mark_however_it_is_cut(parts, step):
    stream, whole = Marked(MARK), b"".join(parts) + MARK + b"137 from a background child"
    taken = b"".join(stream.take(whole[start : start + step]) for start in range(0, len(whole), step))
    assert (taken, stream.code) == (b"".join(parts), 137)


def test_a_mark_that_was_partly_passed_on_is_no_success():
    stream = Marked(MARK)
    assert stream.take(b"a\xfd") + stream.release() + stream.take(b"b" + MARK[:3]) == b"a\xfdb"
    assert stream.release() + stream.take(MARK[3:] + b"000") == MARK[:3]
    assert (stream.ended, stream.code) == (True, None)


def test_the_public_policy_closes_all_that_the_workers_own_way_out_does():
    [rule, _] = manifests.network_policies()[1]["spec"]["egress"]
    closed = [ip_network(text) for text in rule["to"][0]["ipBlock"]["except"]]
    edges = [int(end) + step for one in closed for end in (one[0], one[-1]) for step in (-1, 0, 1)]
    for address in map(ip_address, [*range(0, 2**32, 2**16), *(edge % 2**32 for edge in edges)]):
        assert address_allowed(address, 443, ()) != any(address in one for one in closed), address


@pytest.mark.parametrize(
    ("status", "cause"),
    [
        (
            {"phase": "Failed", "reason": "Evicted", "message": "over 16Mi"},
            "was evicted, with its files: over 16Mi",
        ),
        ({"phase": "Failed", "reason": "OutOfmemory", "message": "no room"}, "failed: OutOfmemory no room"),
    ],
)
def test_a_pod_that_its_node_has_ended_says_why(status, cause):
    pod = {"metadata": {}, "status": status}
    assert verdicts.why_ended(pod, 0) == str(verdicts.why_not_started(pod, "any")) == f"its pod {cause}"


async def test_errors_that_overtake_a_scripts_first_line_are_kept():
    messages = [b"\x02too ", b"\x02early", b"\x0142\nout"]

    class Socket:
        async def recv(self, decode):
            return messages.pop(0)

    process = Process(Socket(), b"\xfdmark")
    await process.hear_pid()
    assert (process.pid, await process.read(), await process.read()) == (42, (1, b"out"), (2, b"too early"))
