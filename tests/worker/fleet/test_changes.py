"""A worker's sender and a controller's rules, joined by a wire that can lose and delay."""

import asyncio
import json
import random
import time
from itertools import count
from types import SimpleNamespace

import httpx
import pytest

from tests.controller.reports import HOST, Reporter, fleet_with, pool
from traforetto.common.api.errors import ApiError
from traforetto.common.api.ids import worker_id_for
from traforetto.common.auth.authenticator import Authenticator
from traforetto.common.http.requests import parse_body
from traforetto.common.protocol.capacity import Usage
from traforetto.common.protocol.heartbeats import DiskReport, Fields, Heartbeat, HeartbeatDelta, SandboxReport
from traforetto.common.protocol.placement import PlacementRequest
from traforetto.common.settings import ServiceSettings
from traforetto.controller.demand import outlook_of
from traforetto.controller.heartbeats import HeartbeatRoutes
from traforetto.controller.webhooks import Webhooks
from traforetto.warmup.demand import ClientDemand
from traforetto.worker.fleet.changes import ChangeSender
from traforetto.worker.fleet.controller_client import ControllerClient

OTHER = HOST._replace(image="other")
DEMAND = PlacementRequest(client_id="alice", **HOST._asdict())


class Pair:
    def __init__(self, secret=None):
        self.now, self.fault, self.late = 0, None, []
        self.sent, self.answers = [], []
        self.demand, self.sender_id = ClientDemand(), worker_id_for("a")
        self.fields = Reporter(fleet_with(), "a").fields | {"disk": DiskReport(total_mib=9, used_mib=1)}
        self.fields["auth_mode"] = "production" if secret else "development"
        self._auth, self._sequence = Authenticator(ServiceSettings(jwt_secret=secret)), count(1)
        self._sender = ChangeSender(ControllerClient("", self._auth, self))
        self.restart_controller()

    def restart_controller(self):
        self.fleet = fleet_with()
        self.routes = HeartbeatRoutes(self.fleet._config, self._auth, self.fleet, Webhooks([], None, None))

    @property
    def entry(self):
        return self.fleet.registry.workers[worker_id_for("a")]

    def beat(self, seconds=2, **changes):
        self.now += seconds
        self.fields |= changes
        weights, histories = self.demand.weights(self.now), self.demand.histories(self.now, all_keys=False)
        self.report = Heartbeat(
            **self.fields,
            sequence=next(self._sequence),
            clock=self.now,
            demand_clock=self.now,
            history_seconds=self.demand.history_seconds(self.now),
            pools=[
                pool(key, demand=sum(own.values()), demand_by_client=own, history=histories[key])
                for key, own in weights.items()
            ],
        )
        return asyncio.run(self._sender.send(self.report))

    def deliver(self, content):
        try:
            if self.fault == "older controller":
                parse_body(content.encode(), Heartbeat)
            reply = self.routes.answer(json.loads(content), self.sender_id, self.now)
        except ApiError as error:
            return httpx.Response(error.status, json=error.envelope(""))
        if self.fault == "older controller":
            del reply["takes_sequel"]
        return httpx.Response(200, content=Fields(reply).model_dump_json()) if reply else httpx.Response(204)

    async def post(self, url, content, headers):
        self.sent.append(json.loads(content))
        if self.fault == "late report":
            self.late.append(content)
        else:
            self.answers.append(self.deliver(content))
        if self.fault in ("late report", "lost answer"):
            raise httpx.ReadTimeout("")
        return self.answers[-1]


def test_a_quiet_worker_sends_a_head_and_gets_no_body_while_its_demand_decays():
    pair = Pair()
    pair.demand.record("alice", HOST, 0)
    first = pair.beat()
    for _ in range(20):
        assert pair.beat(30) == first and first.targets[0].target_count == 8
        assert pair.sent[-1].keys() == HeartbeatDelta.model_fields.keys() - {"disk"}
        assert pair.answers[-1].status_code == 204
    assert pair.fleet.targets.demand == {HOST: pytest.approx(0.5 ** (602 / 1200))}
    assert pair.beat(3000).targets == []


@pytest.mark.parametrize("seed", range(4))
def test_after_any_answered_report_both_know_what_whole_messages_would_have_told(seed):
    pair, chance = Pair(), random.Random(seed)
    sandbox = SandboxReport(sandbox_id="sbx", client_id="alice", cpu=1)
    steps = [
        lambda: pair.demand.record(chance.choice("ab"), chance.choice([HOST, OTHER]), pair.now),
        lambda: pair.fields.update(sandboxes=chance.choice([[], [sandbox]])),
        lambda: pair.fields.update(leased=chance.choice([Usage(), Usage(3, 1536, 1)])),
        lambda: pair.fields.update(max_warm=chance.choice([None, 2]), settled=chance.choice([[], ["gone"]])),
        lambda: pair.fields.update(disk=DiskReport(total_mib=9, used_mib=chance.randrange(9))),
        lambda: pair.late and pair.deliver(pair.late.pop(chance.randrange(len(pair.late)))),
        lambda: [
            pair.fleet.set_draining(one, not one.draining) for one in pair.fleet.registry.workers.values()
        ],
        lambda: chance.random() < 0.3 and pair.restart_controller(),
        lambda: None,
    ]
    for _ in range(150):
        chance.choice(steps)()
        pair.fault = chance.choice([None] * 12 + ["late report", "lost answer"])
        if pair.fault:
            with pytest.raises(ApiError, match="cannot reach"):
                pair.beat()
            pair.fault = None
            continue
        reply, known = pair.beat(chance.choice([0.1, 2, 2, 200])), pair.entry.report
        counted = {"pools", "history_seconds", "demand_clock"}
        assert known.model_dump(exclude=counted) == pair.report.model_dump(exclude=counted)
        seen, true = (outlook_of([one], lambda client_id, key: key) for one in (known, pair.report))
        for found, expected in ((seen.demand, true.demand), (seen.rates, true.rates)):
            assert found == {client: pytest.approx(own, rel=1e-3) for client, own in expected.items()}
        assert (reply.epoch, reply.draining) == (pair.fleet.epoch, pair.entry.draining)
        assert reply.targets == pair.fleet.targets.of(pair.entry, pair.now)
    assert sum("follows" in sent for sent in pair.sent) > 100


@pytest.mark.parametrize("fault", [None, "older controller"])
def test_a_new_controller_has_a_whole_report_within_the_same_beat(fault):
    pair = Pair()
    pair.beat()
    pair.restart_controller()
    pair.fault = fault
    assert pair.beat().epoch == pair.fleet.epoch and pair.fleet.registry.route(worker_id_for("a"), pair.now)
    pair.beat()
    assert ["follows" in sent for sent in pair.sent] == [False, True, False, fault is None]


def test_placement_follows_a_disk_that_fills_and_a_worker_that_ends_its_silence_with_no_news():
    pair = Pair()
    pair.beat()
    for code, disk in (("disk_full", {"full": True}), ("disk_full", {"full_for": ["alice"]})):
        pair.beat(disk=DiskReport(total_mib=9, used_mib=9, **disk))
        with pytest.raises(ApiError) as refusal:
            pair.fleet.place(DEMAND, pair.now)
        assert refusal.value.code == code
        pair.beat(disk=DiskReport(total_mib=9, used_mib=1))
    with pytest.raises(ApiError, match="not reporting"):
        pair.fleet.place(DEMAND, pair.now + 10)
    pair.beat(11)
    _, ticket = pair.fleet.place(DEMAND, pair.now)
    assert "offers" not in pair.sent[-1] and ticket.deadline == pair.now + 10


def test_a_sequel_is_checked_like_a_whole_report():
    pair = Pair("s" * 32)
    pair.beat()
    head = {"hostname": "a", "boot_id": "first", "follows": 1, "sequence": 2, "clock": 3}
    for wrong in ({"url": "ftp://x"}, {"clock": "soon"}, {"boot_id": "other"}, {"sequence": 1}, {"total": 1}):
        assert pair.deliver(json.dumps(head | wrong)).json()["error"]["code"] == "invalid_request"
    pair.sender_id = worker_id_for("b")
    assert pair.deliver(json.dumps(head)).status_code == 403
    assert pair.entry.report == pair.report


def test_a_workers_token_is_kept_for_a_minute_and_a_checked_one_still_expires(monkeypatch):
    settings, began = ServiceSettings(jwt_secret="s" * 32), time.time()
    worker, controller = Authenticator(settings, "a"), Authenticator(settings)
    first = SimpleNamespace(headers=worker.worker_headers())
    assert worker.worker_headers() == first.headers and controller.calling_worker(first).client_id == "a"
    for step in (70, -70, 310):
        monkeypatch.setattr(time, "time", lambda step=step: began + step)
        assert worker.worker_headers() != first.headers
    with pytest.raises(ApiError, match="expired"):
        controller.calling_worker(first)
