"""What needs no cluster."""

from ipaddress import ip_address, ip_network

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.harness.syncs import Syncs
from traforetto.worker.drivers.base import GuestSpec
from traforetto.worker.drivers.kubernetes import manifests, verdicts
from traforetto.worker.drivers.kubernetes.driver import KubernetesDriver
from traforetto.worker.drivers.kubernetes.settings import KubernetesSettings
from traforetto.worker.drivers.kubernetes.streams import DelimitedStream, PodProcess, new_mark
from traforetto.worker.egress.rules import address_allowed

pytestmark = pytest.mark.quick


MARK = new_mark()


@given(st.lists(st.sampled_from([b"a", b"\xfd", MARK[:5], MARK[:-1] + b"x"])), st.integers(1, 40))
def test_output_ends_at_its_mark_however_it_is_cut(parts, step):
    stream, whole = DelimitedStream(MARK), b"".join(parts) + MARK + b"137 from a background child"
    taken = b"".join(stream.take(whole[start : start + step]) for start in range(0, len(whole), step))
    assert (taken, stream.code) == (b"".join(parts), 137)


def test_a_mark_that_was_partly_passed_on_is_no_success():
    stream = DelimitedStream(MARK)
    assert stream.take(b"a\xfd") + stream.release() + stream.take(b"b" + MARK[:3]) == b"a\xfdb"
    assert stream.release() + stream.take(MARK[3:] + b"000") == MARK[:3]
    assert (stream.ended, stream.code) == (True, None)


def spec_of(guest_id):
    size = {"cpu": 1, "memory_mib": 64}
    return GuestSpec(guest_id=guest_id, virtualization="kubernetes", image="a", image_version="a", **size)


@pytest.mark.parametrize(("policies", "label"), [(None, "public"), (True, "none"), (False, "unrestricted")])
def test_a_pod_starts_under_a_policy_unless_the_operator_says_no(policies, label):
    settings = KubernetesSettings(kubernetes_network_policies=policies)
    pod = manifests.pod_for(spec_of("g"), "name", "worker", settings, {})
    assert pod["metadata"]["labels"][manifests.NETWORK_LABEL] == label


async def test_a_forks_files_are_synced_and_a_record_that_a_power_cut_emptied_is_read(tmp_path, monkeypatch):
    (parent := tmp_path / "guests/parent").mkdir(parents=True)
    (parent / "files.tar").write_bytes(b"files")
    (parent / "pod.json").touch()
    syncs, child = Syncs(monkeypatch), parent.with_name("child")
    await KubernetesDriver(KubernetesSettings(), tmp_path, "worker").fork(spec_of("parent"), spec_of("child"))
    assert (child / "files.tar").read_bytes() == b"files"
    assert not syncs.missing(child / "files.tar", child)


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

    process = PodProcess(Socket(), b"\xfdmark")
    await process.read_pid()
    assert (process.pid, await process.read(), await process.read()) == (42, (1, b"out"), (2, b"too early"))
