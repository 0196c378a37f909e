"""Placement as pure rules: reports go in, and the time is an argument."""

import sys
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.controller.reports import HOST, Reporter, fleet_with, offer, pool
from traforetto.common.api.errors import ApiError
from traforetto.common.protocol.capacity import Usage
from traforetto.common.protocol.placement import PlacementRequest

pytestmark = pytest.mark.quick


def demand(**changes):
    return PlacementRequest(**{"client_id": "alice", **HOST._asdict()} | changes)


def place(fleet, now=0, **changes):
    return fleet.place(demand(**changes), now)[0].report.hostname


def refusal(action, *args, **changes):
    with pytest.raises(ApiError) as raised:
        action(*args, **changes)
    return raised.value.status, raised.value.code


FULL = (503, "no_capacity")
UNAVAILABLE = (503, "worker_unavailable")


@pytest.mark.parametrize("image", ["host", None])
def test_ready_beats_booting_beats_cached_beats_room(image):
    fleet = fleet_with()
    Reporter(fleet, "room", cores=1)
    Reporter(fleet, "cached", cores=1, offers={"container": offer(cached_images=["host"])})
    Reporter(fleet, "booting", cores=1, pools=[pool(booting=1)])
    Reporter(fleet, "ready", cores=1, pools=[pool(ready=1)])
    assert [place(fleet, image=image) for _ in range(4)] == ["ready", "booting", "cached", "room"]
    assert refusal(place, fleet) == FULL


def test_a_ready_guest_is_promised_once_and_only_to_its_own_key():
    fleet = fleet_with()
    Reporter(fleet, "ready", pools=[pool(ready=2)])
    Reporter(fleet, "cached", offers={"container": offer(cached_images=["host"])})
    assert [place(fleet, cpu=cpu) for cpu in (2, 1, 1, 1)] == ["cached", "ready", "ready", "cached"]


def test_a_burst_between_heartbeats_is_spread_evenly():
    fleet = fleet_with()
    for name in "abc":
        Reporter(fleet, name, cores=20)
    assert Counter(place(fleet) for _ in range(30)) == {"a": 10, "b": 10, "c": 10}


@given(
    st.lists(st.tuples(st.integers(1, 12), st.integers(1, 12)), min_size=1, max_size=5),
    st.lists(
        st.tuples(st.sampled_from(["create", "create", "follow", "delete"]), st.integers(1, 4)), max_size=60
    ),
)
def test_no_cap_is_passed_and_no_create_is_refused_while_a_worker_has_room(sizes, steps):
    fleet = fleet_with()
    workers = {
        f"w{n}": Reporter(fleet, f"w{n}", total=Usage(cores, cores * 512, live))
        for n, (cores, live) in enumerate(sizes)
    }
    unfollowed, running = [], []

    def has_room(worker, cpu):
        held = [ticket.key.cpu for owner, ticket in unfollowed + running if owner is worker]
        return sum(held) + cpu <= worker.fields["total"].cpu and len(held) < worker.fields["total"].live

    for step, cpu in steps:
        if step == "create" and any(has_room(worker, cpu) for worker in workers.values()):
            entry, ticket = fleet.place(demand(cpu=cpu), 0)
            assert has_room(workers[entry.report.hostname], cpu)
            unfollowed.append((workers[entry.report.hostname], ticket))
        elif step == "create":
            assert refusal(place, fleet, cpu=cpu) == (
                FULL if cpu <= max(sizes)[0] else (400, "unsatisfiable")
            )
        elif step == "follow" and unfollowed:
            running.append(unfollowed.pop(cpu % len(unfollowed)))
            running[-1][0].admit(running[-1][1])
        elif step == "delete" and running:
            worker, ticket = running.pop(cpu % len(running))
            worker.delete(ticket)


def test_memory_that_hibernating_sandboxes_hold_is_not_room():
    fleet = fleet_with()
    Reporter(fleet, "a", cores=4, leased=Usage(0, 3 * 512, 0))
    assert refusal(place, fleet, cpu=2) == FULL
    assert place(fleet) == "a"


def test_a_reservation_outlives_heartbeats_and_its_ticket_and_then_lapses():
    fleet = fleet_with(reservation_seconds=15)
    worker = Reporter(fleet, "a", cores=1)
    _, ticket = fleet.place(demand(), 0)
    worker.report(14)
    assert 0 < ticket.deadline < 14
    assert refusal(place, fleet, 14.9) == FULL
    assert place(fleet, 15) == "a"


def test_a_followed_reservation_does_not_lapse_and_a_refused_one_is_freed_at_once():
    fleet = fleet_with()
    worker = Reporter(fleet, "a", cores=1)
    worker.report(settled=[fleet.place(demand(), 0)[1].sandbox_id])
    worker.admit(fleet.place(demand(), 0)[1])
    worker.report(60)
    assert refusal(place, fleet, 60) == FULL


def test_a_report_that_arrives_late_changes_nothing():
    fleet = fleet_with()
    worker = Reporter(fleet, "a", cores=1)
    worker.admit(fleet.place(demand(), 0)[1])
    worker.report(sequence=1, leased=Usage(), sandboxes=[])
    assert refusal(place, fleet) == FULL


def test_a_create_that_is_sent_on_avoids_those_that_refused_and_stops_after_three():
    fleet = fleet_with()
    first = Reporter(fleet, "a", pools=[pool(ready=4)])
    Reporter(fleet, "b")
    assert place(fleet, refused_by=[first.entry.worker_id, "gone"], hops=2) == "b"
    assert refusal(place, fleet, hops=3) == FULL


def test_a_draining_worker_gets_nothing_new_even_after_it_restarts():
    fleet = fleet_with()
    worker = Reporter(fleet, "a")
    fleet.set_draining(worker.entry, True)
    assert refusal(place, fleet) == FULL
    worker.report(boot_id="second")
    assert refusal(place, fleet) == FULL
    assert refusal(place, fleet, only_worker=worker.entry.worker_id) == FULL
    assert fleet.registry.route(worker.entry.worker_id, 0) is worker.entry
    fleet.set_draining(worker.entry, False)
    assert place(fleet) == "a"


def test_a_new_controller_learns_of_draining_from_the_worker():
    fleet = fleet_with()
    Reporter(fleet, "a", draining=True)
    assert refusal(place, fleet) == FULL


@pytest.mark.parametrize(
    ("wanted", "words"),
    [
        ({"virtualization": "qemu"}, "no worker has qemu; on offer: container, vetu"),
        ({"cpu": 9}, "on offer: up to 8"),
        ({"cpu": 10**6}, "on offer: up to 8"),
        ({"image": "other"}, "on offer: ho*"),
        ({"virtualization": "vetu", "image": None}, "no default image"),
        ({"virtualization": "vetu", "needs_network_policy": True}, "cannot enforce"),
    ],
)
def test_what_no_worker_could_ever_serve_is_unsatisfiable_and_says_what_is_on_offer(wanted, words):
    fleet = fleet_with()
    Reporter(fleet, "a", offers={"container": offer(allowed_images=["ho*"])})
    Reporter(fleet, "b", offers={"vetu": offer(default_image=None, enforces_network=False)})
    with pytest.raises(ApiError) as raised:
        place(fleet, **wanted)
    assert (raised.value.status, raised.value.code) == (400, "unsatisfiable")
    assert words in raised.value.message


def test_a_silent_worker_is_unavailable_after_three_heartbeats_and_unknown_after_five_minutes():
    fleet = fleet_with()
    worker_id = Reporter(fleet, "a").entry.worker_id
    assert fleet.registry.route(worker_id, 6).worker_id == worker_id
    assert refusal(fleet.registry.route, worker_id, 6.1) == UNAVAILABLE
    assert refusal(fleet.registry.route, worker_id, 300) == UNAVAILABLE
    assert refusal(fleet.registry.route, worker_id, 300.1) == (404, "unknown_worker")
    assert [gone.worker_id for gone in fleet.sweep(300.1)] == [worker_id]
    Reporter(fleet, "b", now=301)
    assert place(fleet, 301) == "b"


def test_a_silent_worker_gets_no_creates_until_it_reports_again():
    fleet = fleet_with()
    worker = Reporter(fleet, "a", pools=[pool(ready=4)])
    Reporter(fleet, "b", cores=1, now=7)
    assert place(fleet, 7) == "b"
    assert refusal(place, fleet, 7) == FULL
    worker.report(8)
    assert place(fleet, 8) == "a"


def test_a_new_controller_calls_nothing_unknown_or_unsatisfiable_until_its_workers_had_time():
    fleet = fleet_with(settled_at=6)
    assert refusal(place, fleet, 1) == UNAVAILABLE
    Reporter(fleet, "a", now=2)
    assert refusal(fleet.registry.route, "0" * 32, 5.9) == UNAVAILABLE
    assert refusal(place, fleet, 5.9, virtualization="qemu") == FULL
    assert refusal(fleet.registry.route, "0" * 32, 6) == (404, "unknown_worker")
    assert refusal(place, fleet, 6, virtualization="qemu") == (400, "unsatisfiable")


def test_a_second_live_worker_with_the_same_hostname_is_refused():
    fleet = fleet_with()
    Reporter(fleet, "a")
    twin = {"instance_id": "other", "boot_id": "other"}
    assert refusal(Reporter, fleet, "A", now=6, **twin) == (409, "duplicate_hostname")
    Reporter(fleet, "A", now=7, **twin)
    assert place(fleet, 7) == "A"


def test_a_repeated_idempotency_key_gets_the_first_placement_and_holds_no_more_room():
    fleet = fleet_with()
    workers = {name: Reporter(fleet, name, cores=2) for name in "ab"}
    entry, first = fleet.place(demand(idempotency="k"), 0)
    assert fleet.place(demand(idempotency="k"), 1)[1].sandbox_id == first.sandbox_id
    assert refusal(place, fleet, idempotency="k", cpu=2) == (409, "idempotency_conflict")
    assert sum(len(worker.entry.reservations) for worker in workers.values()) == 1
    workers[entry.report.hostname].admit(first)
    _, late = fleet.place(demand(idempotency="k"), 2)
    assert (late.sandbox_id, late.deadline) == (first.sandbox_id, 0)
    workers[entry.report.hostname].delete(first)
    assert fleet.place(demand(idempotency="k"), 3)[1].sandbox_id != first.sandbox_id


def test_a_quota_counts_reservations_and_sandboxes_across_the_fleet():
    fleet = fleet_with(quota=[{"client_id": "*", "max_sandboxes": 2}, {"client_id": "bob", "max_cpu": 3}])
    workers = {name: Reporter(fleet, name) for name in "ab"}
    over = (429, "quota_exceeded")
    entry, ticket = fleet.place(demand(), 0)
    workers[entry.report.hostname].admit(ticket)
    place(fleet)
    assert refusal(place, fleet) == over
    place(fleet, client_id="bob", cpu=2)
    assert refusal(place, fleet, client_id="bob", cpu=2) == over
    for worker in workers.values():
        worker.report(15)
    place(fleet, 15)
    assert refusal(place, fleet, 15) == over


def lines_run_by(action):
    """A measure of cost that a busy machine does not change."""
    lines = 0

    def count(frame, event, argument):
        nonlocal lines
        lines += event == "line"
        return count

    before = sys.gettrace()
    sys.settrace(count)
    try:
        action()
    finally:
        sys.settrace(before)
    return lines


@pytest.mark.parametrize(
    "most_workers",
    [
        {},
        {"leased": Usage(8, 4096, 8)},
        {"leased": Usage(7, 3584, 7)},
        {"now": -60},
        {"draining": True},
        {"offers": {"container": offer(allowed_images=["other"], cached_images=["host"])}},
        {"offers": {"qemu": offer()}},
    ],
    ids=["free", "full", "too-little-room", "silent", "draining", "image-not-allowed", "other-driver"],
)
def test_placing_and_refusing_take_no_more_steps_among_a_thousand_workers_than_among_ten(most_workers):
    def cost(size):
        fleet = fleet_with()
        for number in range(size - 1):
            Reporter(fleet, f"w{number}", **most_workers)
        Reporter(fleet, "last")
        place(fleet, cpu=2)  # the first create to meet a silent worker sets it aside

        def creates():
            place(fleet, cpu=2)
            refusal(place, fleet, cpu=9)
            refusal(place, fleet, virtualization="tart")
            if most_workers:
                assert refusal(place, fleet, cpu=8) == FULL

        return lines_run_by(creates)

    assert cost(1000) <= cost(10) * 1.1


def test_memory_is_placed_by_what_is_asked_and_counts_towards_a_quota():
    fleet = fleet_with(quota=[{"client_id": "bob", "max_cpu": 2}])
    Reporter(fleet, "small", cores=2, offers={"container": offer(mib_per_cpu=512)})
    Reporter(fleet, "shared", cores=4, offers={"container": offer(mib_per_cpu=512, memory_overcommit=2)})
    assert refusal(place, fleet, memory_mib=2049) == (400, "unsatisfiable")
    assert refusal(place, fleet, memory_mib=1025, client_id="bob") == (429, "quota_exceeded")
    assert [place(fleet, memory_mib=mib) for mib in (2048, 2048, 900, 124)] == ["shared"] * 2 + ["small"] * 2
    assert refusal(place, fleet, memory_mib=100) == FULL


@pytest.mark.parametrize(
    ("leased", "setting"),
    [
        (Usage(1, 0, 4), "max_live_sandboxes"),
        (Usage(4, 0, 1), "cpu_cores"),
        (Usage(1, 2000, 1), "memory_overcommit"),
    ],
)
def test_a_full_fleet_names_the_limit_and_its_setting(leased, setting):
    fleet = fleet_with()
    Reporter(fleet, "a", cores=4, leased=leased)
    with pytest.raises(ApiError, match=f"a: .*{setting}"):
        place(fleet)
