"""Every fenced example of the manual runs as it is written, unless reader.py names it with the reason."""

import base64
import json
import re
import shlex
import subprocess
import tomllib

import click
import pytest

from tests.harness.tools import need
from tests.manual.pages import PAGES, ROOT, examples_of
from tests.manual.reader import (
    NOT_RUN,
    OPERATOR_PAGES,
    follow_operator_pages,
    follow_under_dev,
    is_excused,
    is_run,
    laptop_with_dev,
)
from traforetto.cli.main import traforetto
from traforetto.cli.server.dev import DevSettings
from traforetto.common.api.models import CreateRequest
from traforetto.common.api.response_schemas import ErrorEnvelope
from traforetto.common.settings import load_settings
from traforetto.controller.settings import ControllerSettings
from traforetto.hub.settings import HubSettings
from traforetto.reconciler import config as reconciler_config
from traforetto.worker.drivers.kubernetes.api import read_template
from traforetto.worker.drivers.vm.shared.images import ImageSpec
from traforetto.worker.settings import WorkerSettings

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


@pytest.fixture(scope="module")
def laptop(tmp_path_factory):
    with laptop_with_dev(tmp_path_factory.mktemp("laptop")) as machine:
        yield machine


@pytest.mark.parametrize("page", sorted({one.page for one in EXAMPLES if is_run(one)} - set(OPERATOR_PAGES)))
def test_a_page_can_be_followed_under_dev(laptop, page, tmp_path):
    laptop.open_terminal(tmp_path)
    if page != "README.md":  # Without this each `run` starts services of its own, which takes seconds.
        laptop.run("export TRAFORETTO_URL=http://127.0.0.1:8080")
    follow_under_dev(page, laptop)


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
    follow_operator_pages(tmp_path)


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
