"""Messages from a later version, with fields and drivers that this one does not know."""

import json
from http.server import BaseHTTPRequestHandler

from tests.harness.waiting import eventually
from tests.harness.web import web_server
from traforetto.common.protocol.fan_out import ListReply, ListRequest


def with_novelties(value):
    if isinstance(value, list):
        return [with_novelties(item) for item in value]
    return value | {"novel": {"a": 1}} if isinstance(value, dict) else value


def test_both_services_pass_over_what_they_do_not_know(make_cluster):
    cluster = make_cluster(config='[[pool]]\nimage = "host"\nmin_count = 1\n')

    class Newer(BaseHTTPRequestHandler):
        """Stands between the two, and makes each look newer to the other."""

        def do_POST(self):
            report = with_novelties(json.loads(self.rfile.read(int(self.headers["content-length"]))))
            sequels.add("follows" in report)
            if "offers" in report:
                report["offers"]["hovercraft"] = with_novelties(report["offers"]["container"])
            if "pools" in report or "follows" not in report:
                novel_pool = {"key": ["hovercraft", "eels", 1], "demand": 1}
                report["pools"] = with_novelties([*report.get("pools", ()), novel_pool])
            report["events"] = with_novelties(
                [{"event_id": "e", "type": "novel", "timestamp": "", "data": {}}]
            )
            headers = {"authorization": self.headers["authorization"]}
            answer = cluster.api.http.post(cluster.url + self.path, json=report, headers=headers)
            reply = with_novelties(answer.json() if answer.raise_for_status().content else {})
            if "targets" in reply:
                reply["targets"] = with_novelties(reply["targets"])
                drivers.update(target["virtualization"] for target in reply["targets"])
            self.send_response(200)
            self.end_headers()
            self.wfile.write(json.dumps(reply).encode())

    drivers, sequels = set(), set()
    cluster.controller.wait_until_serving()
    with web_server(Newer) as port:
        worker = cluster.add_worker(controller=f"http://127.0.0.1:{port}", max_warm_guests=3)
        eventually(lambda: cluster.warm() and drivers == {"container", "hovercraft"})
        assert cluster.report(worker)["virtualizations"] == ["container", "hovercraft"]
        assert cluster.api.create().sh("echo hi") == "hi"
        assert sequels == {False, True}
        worker.stop()


def test_a_list_keeps_a_newer_workers_fields_and_takes_a_newer_controllers():
    listed = {"sandbox_id": "sbx", "state": "levitating", "network": {"deny": []}}
    assert ListReply.model_validate({"sandboxes": [listed], "novel": 1}).sandboxes[0].model_dump() == listed
    assert ListRequest.model_validate({"client_id": None, "query": {"limit": 5, "novel": 1}}).query.limit == 5
