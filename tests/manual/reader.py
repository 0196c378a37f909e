"""Follows the manual's examples as a reader would, and lists those that cannot run here."""

import base64
import io
import re
import shlex
import zipfile
from contextlib import contextmanager

from tests.manual.machine import Machine
from tests.manual.pages import examples_of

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
NOT_RUN_IN_RELEASES = [("docs/containers.md", "^systemd-run", "needs a systemd session")]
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


def is_excused(example, excuses=(*NOT_RUN, *NOT_RUN_IN_RELEASES)):
    named = (page == example.page and re.search(pattern, example.text) for page, pattern, _ in excuses)
    return example.language == "sh" and any(named)


def is_run(example):
    return example.language in ("sh", "python") and not is_excused(example)


def follow(page, machine, release=None):
    for example in filter(is_run, examples_of(page, release)):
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


@contextmanager
def laptop_with_dev(home, release=None):
    with Machine(home, release=release, max_warm_guests=1, drivers="container") as machine:
        (home / "dev.toml").write_text(offering_a_package())
        machine.serve(
            "traforetto dev --config dev.toml --wireguard-port 51820", 8080, "grep Ctrl-C server-0.log"
        )
        yield machine


def follow_under_dev(page, laptop, release=None):
    try:
        follow(page, laptop, release)
    finally:  # two pages count the visits to this app
        laptop.run("curl --no-fail-with-body -X DELETE 127.0.0.1:8082/api/apps/hello")


def follow_operator_pages(home, release=None):
    with Machine(home, ["10.0.0.5", "10.0.0.6"], release, max_warm_guests=0, heartbeat_seconds=1) as machine:
        for page in OPERATOR_PAGES:
            follow(page, machine, release)
