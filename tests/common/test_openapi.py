import json
import re
from contextlib import closing
from uuid import uuid4

import jsonschema
import pytest
import schemathesis
from hypothesis import HealthCheck, Phase, given, settings
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi import checks, definitions

from tests.harness.cluster import Cluster, free_port
from tests.harness.waiting import eventually
from traforetto.common.api.models import Sandbox
from traforetto.common.api.openapi import DOCUMENTED
from traforetto.common.auth.callers import Scope

CONFORMANCE = [
    checks.status_code_conformance,
    checks.content_type_conformance,
    checks.response_headers_conformance,
    checks.response_schema_conformance,
]
FUZZED = [each for each in DOCUMENTED if not each.is_websocket and each.status != "default"]
# Whatever is generated, nothing but `true` runs, and nothing names a registry, a repository or a host.
PEER = {"public_key": "A" * 43 + "="}
PINNED = {"command": "true", "code": "1", "image": "host", "virtualization": "container", "network": "none"}
LEFT_OUT = ("repo", "branch")
EXAMPLES = 20


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("openapi"), heartbeat_seconds=2) as cluster:
        cluster.add_worker(
            wireguard_port=free_port(),
            allowed_images="host,saved:*",
            default_network="none",
            cpu_cores=600,
            memory_mib=600 * 256,
        )
        yield cluster


@pytest.fixture(scope="module")
def document(fleet):
    return fleet.api.http.get(f"{fleet.url}/openapi.json").raise_for_status().json()


@pytest.fixture(scope="module")
def schema(document):
    return schemathesis.openapi.from_dict(document)


def test_the_document_is_valid_openapi_and_needs_no_token(document):
    definitions.OPENAPI_31_VALIDATOR.validate(document)
    for described in document["components"]["schemas"].values():
        jsonschema.Draft202012Validator.check_schema(described)
    names = [each["operationId"] for path in document["paths"].values() for each in path.values()]
    assert len(set(names)) == len(DOCUMENTED)
    referred = set(re.findall(r'"#/components/(\w+)/(\w+)"', json.dumps(document)))
    components = document["components"]
    assert referred == {(kind, name) for kind in ("schemas", "responses") for name in components[kind]}


def test_the_frames_of_a_websocket_fit_their_schemas(fleet, document):
    def check(frame, name):
        jsonschema.validate(frame, document | {"$ref": f"#/components/schemas/{name}"})

    sent = [{"type": "history", "watermark": 0}, {"type": "stdin", "data": "aGk="}, {"type": "stdin"}]
    with fleet.api.create() as box:
        with box.socket(command="cat; echo >&2", interactive=True, session="one") as connection:
            received = []
            for frame in sent:
                check(frame, "ClientFrame")
                connection.send(json.dumps(frame))
                received.append(json.loads(connection.recv(30)))
            received += map(json.loads, connection)
        with box.socket(command="true", workdir="/nowhere") as connection:
            received += map(json.loads, connection)
    assert {frame["type"] for frame in received} == {"stdout", "stderr", "exit", "error", "no_more_history"}
    for frame in received:
        check(frame, "WorkerFrame")


@pytest.mark.parametrize(
    "operation", [each for each in FUZZED if each.scope is not Scope.PUBLIC], ids=lambda o: o.name
)
def test_a_request_without_a_token_gets_the_documented_refusal(fleet, schema, operation):
    ids = {"sandbox_id": f"sbx_{fleet.workers[0].worker_id}_{'0' * 26}"}
    ids = {name: ids.get(name, "x") for name in re.findall(r"{(\w+)}", operation.path)}
    case = schema[operation.path][operation.method].Case(path_parameters=ids)
    answer = fleet.api.http.request(operation.method, fleet.url + case.formatted_path)
    assert answer.status_code == 401
    answer.request.read()
    case.validate_response(answer, checks=CONFORMANCE)


class Subject:
    """A real sandbox, put into the state in which an operation has something to do."""

    def __init__(self, fleet):
        self.fleet = fleet
        # A worker learns that its drain is over from its next heartbeat.
        self.box = eventually(lambda: fleet.admin.create(command="echo hello"))

    def ids_for(self, operation):
        box = self.box
        if before := {"wake_sandbox": "hibernate", "start_sandbox": "stop"}.get(operation.name):
            box("POST", f"/{before}")
        if "/files" in operation.path:
            box.write("folder/file", b"content")
        makers = {
            "sandbox_id": lambda: box.id,
            "image": lambda: self.fleet.admin.create().ok("POST", "/snapshots", json={"name": "env"})["name"],
            "volume": lambda: self.fleet.admin.ok("POST", "/volumes", json={"name": uuid4().hex})["name"],
            "worker_id": lambda: self.fleet.workers[0].worker_id,
            "peer_id": lambda: box.ok("POST", "/peers", json=PEER)["peer_id"],
            "preview_id": lambda: box.ok("POST", "/previews", json={"port": 8000})["preview_id"],
            "session_id": lambda: box.ok("POST", "/sessions")["session_id"],
            "shell_id": lambda: box.ok("POST", "/shells")["shell_id"],
            "context": lambda: box.ok("PUT", "/contexts/one")["name"],
            "exec_id": lambda: box.start("echo hello; cat >/dev/null", interactive=True),
        }
        return {name: makers[name]() for name in re.findall(r"{(\w+)}", operation.path)}

    def close(self):
        for sandbox in self.fleet.admin.ok("GET", "/sandboxes")["sandboxes"]:
            self.fleet.admin("DELETE", sandbox["url"])
        self.fleet.admin.ok("DELETE", f"/workers/{self.fleet.workers[0].worker_id}/drain")


def tame(case):
    if isinstance(case.body, dict):
        case.body = {
            name: PINNED.get(name, value) for name, value in case.body.items() if name not in LEFT_OUT
        }
    query = case.query
    if isinstance(query.get("path"), str) and query["path"]:
        query["path"] = "folder/" + query["path"].replace("..", "_")
    elif "path" in query:
        query["path"] = ""
    if isinstance(query.get("to"), str) and query["to"]:
        query["to"] = "folder/" + query["to"].replace("..", "_")
    if isinstance(query.get("wait"), int | float) and 0.1 < query["wait"] <= 60:
        query["wait"] = 0.1
    if isinstance(query.get("ttl_seconds"), int) and 0 < query["ttl_seconds"] < 600:
        query["ttl_seconds"] = 600


def plain_case(described, operation):
    """One request that has to succeed, so that the answer's schema is checked whatever else is generated."""
    paths = {"list_directory": "folder", "watch_directory": "folder", "make_directory": "new"}
    required = {"path": paths.get(operation.name, "folder/file"), "to": "moved", "ttl_seconds": 600}
    fields = operation.query.model_fields if operation.query else ()
    query = {name: value for name, value in required.items() if name in fields}
    if operation.name == "start_exec":
        return described.Case(query={"wait": 30}, body={"command": "true"}, media_type="application/json")
    bodies = {"set_network": {"network": "none"}, "create_preview": {"port": 8000}, "run_code": {"code": "1"}}
    bodies["add_peer"] = PEER
    bodies |= {name: {"name": "plain"} for name in ("create_snapshot", "create_volume")}
    if body := bodies.get(operation.name):
        return described.Case(body=body, media_type="application/json")
    return described.Case(query=query)


@pytest.mark.parametrize(
    "operation", [each for each in FUZZED if each.name != "fork_sandbox"], ids=lambda each: each.name
)
def test_generated_requests_get_documented_answers(fleet, schema, operation):
    described = schema[operation.path][operation.method]

    def send(case):
        """Checks the controller's answer, and the worker's after a redirect."""
        case.path_parameters = ids
        answer = case.call(fleet.url, headers=fleet.admin.headers(), allow_redirects=False, timeout=120)
        case.validate_response(answer, checks=[not_a_server_error, *CONFORMANCE])
        if answer.status_code == 307:
            location, sent = answer.headers["location"][0], answer.request
            assert location.startswith(f"{fleet.workers[0].url}/")
            kept = {name: value for name, value in sent.headers.items() if name.lower() != "authorization"}
            encoded = {name: value.encode("latin-1").strip() for name, value in kept.items()}
            answer = fleet.api.http.request(sent.method, location, content=sent.body, headers=encoded)
            case.validate_response(answer, checks=[not_a_server_error, *CONFORMANCE])
            if answer.status_code == 201 and operation.response is Sandbox:
                fleet.admin("DELETE", answer.json()["url"])
        return answer.status_code

    with closing(Subject(fleet)) as subject:
        ids = subject.ids_for(operation)
        # The fleet's one worker is reporting, and so cannot be retired.
        wanted = 409 if operation.name == "retire_worker" else operation.status
        assert send(plain_case(described, operation)) == wanted
        takes_input = operation.query or operation.body
        for mode in schemathesis.GenerationMode if takes_input else ():

            @settings(max_examples=EXAMPLES, phases=[Phase.generate], suppress_health_check=list(HealthCheck))
            @given(described.as_strategy(generation_mode=mode, path_parameters=ids))
            def fuzz(case):
                tame(case)
                send(case)

            fuzz()
