"""Every fenced example of the manual runs as it is written, unless it is named here with the reason."""

import base64
import io
import json
import re
import shlex
import subprocess
import tomllib
import zipfile

import click
import pytest

from tests.harness.tools import need
from tests.manual.machine import Machine
from tests.manual.pages import PAGES, ROOT, examples_of
from traforetto.cli.commands.dev import DevSettings
from traforetto.cli.main import traforetto
from traforetto.common.api.models import CreateRequest
from traforetto.common.api.response_schemas import ErrorEnvelope
from traforetto.common.settings import load_settings
from traforetto.controller.settings import ControllerSettings
from traforetto.hub.settings import HubSettings
from traforetto.reconciler import config as reconciler_config
from traforetto.worker.drivers.kubernetes.api import read_template
from traforetto.worker.drivers.vm.shared.images import ImageSpec
from traforetto.worker.settings import WorkerSettings

# A page, a pattern for its commands, and why they cannot run here. They are still parsed.
NOT_RUN = [
    ("README.md", "^scripts/dev", "installs packages; test_fresh_clone.py runs it"),
    ("README.md", "^scripts/test", "runs these tests"),
    ("docs/development.md", "^scripts/", "runs these tests, or needs a real hypervisor"),
    ("docs/performance.md", "^scripts/bench", "takes up to half an hour"),
    ("docs/warm-pool.md", "^scripts/simulate", "installs packages, and needs the reader's trace"),
    ("docs/observability.md", "^scripts/lint-labels", "installs packages; tests/telemetry runs it"),
    ("docs/observability.md", "docker compose|TOKEN", "needs Docker; tests/deploy/test_compose.py runs it"),
    ("docs/drivers.md", "^sudo", "changes the host, and needs vetu"),
    ("docs/cloud-hypervisor.md", "", "changes the host, and needs KVM and Cloud Hypervisor"),
    (
        "docs/qemu.md",
        "",
        "changes the host and builds Debian, as tests/worker/drivers/vm/qemu does, or needs vetu",
    ),
    ("docs/kubernetes.md", "", "needs a cluster; tests/deploy/test_install.py has one"),
    ("docs/nix.md", "", "needs nixpkgs; tests/nix takes the same steps without it"),
    ("docs/images.md", "registry.example", "needs a registry; tests/storage/test_registry.py has one"),
    ("docs/network.md", "EGRESS_PROXY", "needs a company's proxy"),
    ("docs/ports.md", "wg-quick", "needs WireGuard in the kernel; tests/machine runs wireguard-go"),
]
# One reader follows these in turn, on a fleet in production mode. The other pages get `traforetto dev`.
OPERATOR_PAGES = ["docs/production.md", "docs/console.md", "docs/hub.md", "docs/accounts.md"]
# Commands that run until they are stopped, with the port at which each then answers.
SERVERS = {
    "traforetto controller": 8080,
    "traforetto worker ": 8081,
    "traforetto hub": 8082,
    "traforetto forward": 15432,
    "traforetto ssh site -N": 9000,
}
# These two listen before they are ready.
READY = {
    port: f"curl 127.0.0.1:{port}/health | jq -e '.components.controller == \"ok\"'" for port in (8081, 8082)
}
# The page leaves `model` to the reader. This one runs a command, and checks what came back.
A_MODEL = """
from langchain_core.language_models import GenericFakeChatModel
from langchain_core.messages import AIMessage

class Model(GenericFakeChatModel):
    def bind_tools(self, tools, **options):
        return self

    def _generate(self, messages, *rest, **options):
        assert messages[-1].type == "human" or "42" in messages[-1].text, messages[-1]
        return super()._generate(messages, *rest, **options)

call = {"name": "execute", "args": {"command": "echo $((6 * 7))"}, "id": "1"}
model = Model(messages=iter([AIMessage("", tool_calls=[call]), AIMessage("done")]))
"""
A_NIX_KEY = "vms-1:" + base64.b64encode(bytes(32)).decode()
SETTINGS = {
    "dev": DevSettings,
    "controller": ControllerSettings,
    "worker": WorkerSettings,
    "hub": HubSettings,
}
FLAGS_ARE_IN = {
    "scripts/bench": "benchmarks/suite/__main__.py",
    "scripts/simulate": "benchmarks/simulator/__main__.py",
}

EXAMPLES = [example for page in PAGES for example in examples_of(page)]


def is_excused(example, excuses=NOT_RUN):
    named = (page == example.page and re.search(pattern, example.text) for page, pattern, _ in excuses)
    return example.language == "sh" and any(named)


def is_run(example):
    return example.language in ("sh", "python") and not is_excused(example)


def follow(page, machine):
    for example in filter(is_run, examples_of(page)):
        port = next((port for start, port in SERVERS.items() if example.text.startswith(start)), None)
        if example.file_name:
            (machine.folder / example.file_name).write_text(example.text)
        elif port:
            machine.serve(example.text, port, READY.get(port))
        elif example.language == "python":
            code = A_MODEL * ("model=model" in example.text) + example.text
            printed = machine.run(f"python -c {shlex.quote(code)}").splitlines()
            assert [line for line in printed if line in example.promised] == example.promised, printed
        else:
            printed = machine.run(example.text)
            assert all(promise in printed for promise in example.promised), f"{example.text}\n{printed}"


def offering_a_package():
    """A warmup script that gives pip a folder in place of an index, which no test may reach."""
    wheel = io.BytesIO()
    with zipfile.ZipFile(wheel, "w") as files:
        files.writestr("cowsay.py", "")
        files.writestr("cowsay-1.dist-info/METADATA", "Metadata-Version: 2.1\nName: cowsay\nVersion: 1\n")
        files.writestr("cowsay-1.dist-info/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\n")
        files.writestr("cowsay-1.dist-info/RECORD", "")
    script = f"echo {base64.b64encode(wheel.getvalue()).decode()} | base64 -d >/opt/cowsay-1-py3-none-any.whl"
    script += "; { echo no-index = true; echo find-links = /opt; } >>/etc/pip.conf"
    return f'[[pool]]\nimage = "host"\nwarmup_script = "{script}"\n'


@pytest.fixture(scope="module")
def laptop(tmp_path_factory):
    with Machine(tmp_path_factory.mktemp("laptop"), max_warm_guests=1, drivers="container") as machine:
        (machine.home / "dev.toml").write_text(offering_a_package())
        machine.serve(
            "traforetto dev --config dev.toml --wireguard-port 51820", 8080, "grep Ctrl-C server-0.log"
        )
        yield machine


@pytest.mark.parametrize("page", sorted({one.page for one in EXAMPLES if is_run(one)} - set(OPERATOR_PAGES)))
def test_a_page_can_be_followed_under_dev(laptop, page, tmp_path):
    laptop.open_terminal(tmp_path)
    if page != "README.md":  # Without this each `run` starts services of its own, which takes seconds.
        laptop.run("export TRAFORETTO_URL=http://127.0.0.1:8080")
    try:
        follow(page, laptop)
    finally:  # two pages count the visits to this app
        laptop.run("curl --no-fail-with-body -X DELETE 127.0.0.1:8082/api/apps/hello")


def test_deploy_prints_an_address_whose_pages_cannot_drive_the_hub_of_dev(laptop, tmp_path):
    laptop.open_terminal(tmp_path)
    (tmp_path / "page.py").write_text("handler = print")
    assert laptop.run("traforetto deploy page.py --path /:name") == "http://page.localhost:8082/:name\n"
    daily = shlex.quote(json.dumps({"function": "page", "cron": "0 9 * * *"}))
    assert '"next_at":"20' in laptop.run(f"curl 127.0.0.1:8082/api/apps/page/triggers -d {daily}")
    create = 'curl --no-fail-with-body -so /dev/null -w %{http_code} 127.0.0.1:8082/api/apps --json \'{"slug": "x"}\''
    assert laptop.run(f"{create} -H 'Origin: http://page.localhost:8082'") == "403"
    assert laptop.run(create) == "201"


def test_an_operator_can_follow_the_pages_from_a_secret_to_an_account(tmp_path):
    with Machine(tmp_path, ["10.0.0.5", "10.0.0.6"], max_warm_guests=0, heartbeat_seconds=1) as machine:
        for page in OPERATOR_PAGES:
            follow(page, machine)


def test_each_excuse_is_for_a_command():
    assert not [one for one in NOT_RUN if not any(is_excused(example, [one]) for example in EXAMPLES)]


@pytest.mark.parametrize(
    "example", [one for one in EXAMPLES if not is_run(one)], ids=lambda one: f"{one.page}-{one.language}"
)
async def test_what_is_not_run_is_accepted_by_the_code_that_would_read_it(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (file := tmp_path / "example").write_text(example.text)
    match example.language:
        case "sh":
            check_command(example.text)
        case "toml":
            check_toml(file)
        case "json":
            check_json(json.loads(example.text))
        case "yaml":
            await read_template(file)
        case "nix":
            parse = [need("nix-instantiate", "nix-bin"), "--store", "dummy://", "--parse", "-E"]
            subprocess.run([*parse, f"traforetto: myTraforetto: {example.text}"], check=True)
        case "promql":
            file.write_text(
                json.dumps({"groups": [{"name": "g", "rules": [{"record": "r", "expr": example.text}]}]})
            )
            subprocess.run([need("promtool", "prometheus"), "check", "rules", file], check=True)
        case language:
            assert language in ("", "text"), "no test reads this language"
            assert not re.search(r"(?m)^(\$|traforetto|curl|scripts/|from|import)", example.text), (
                "name its language"
            )


def check_command(command):
    command = re.sub(r"\$\(nix key convert.*\)", A_NIX_KEY, command.replace("\\\n", ""))
    words = shlex.split(re.sub(r"^\w+=\$\((.*)\)$", r"\1", command), comments=True)
    for word, before in zip(words, ["", *words], strict=False):
        if re.fullmatch(r"(scripts|tests|deploy|docs)/[\w./-]+", word) and before not in (">", "exec"):
            assert (ROOT / word).exists()
        if word.startswith("--") and words[0] in FLAGS_ARE_IN:
            assert f'"{word}"' in (ROOT / FLAGS_ARE_IN[words[0]]).read_text()
    if words[0] == "export":
        name, _, value = words[1].partition("=")
        assert load_settings(DevSettings, {}, environ={name: value}).model_fields_set
    for at, word in enumerate(words):
        if word == "traforetto" and words[at - 1] != "-n":  # which is kubectl's namespace
            check_arguments(words[at + 1 :])


def check_arguments(arguments):
    command = traforetto
    while isinstance(command, click.Group):
        command = command.get_command(click.Context(command), arguments.pop(0))
    given = command.make_context("traforetto", arguments).params
    if model := SETTINGS.get(command.name):
        flags = {name: value for name, value in given.items() if isinstance(value, str)}
        load_settings(model, flags, environ={})


def check_toml(file):
    document = tomllib.loads(file.read_text())
    if "sandbox" in document:
        reconciler_config.parse(file.read_bytes())
    elif "kernel" in document:
        ImageSpec.model_validate(document)
    else:
        load_settings(DevSettings, {}, file, environ={})


def check_json(document):
    if "mcpServers" in document:
        check_arguments(document["mcpServers"]["traforetto"]["args"])
    elif "error" in document:
        ErrorEnvelope.model_validate(document)
    else:
        CreateRequest.model_validate(document)
