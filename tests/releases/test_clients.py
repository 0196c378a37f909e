"""A program that was written for a release works against today's services."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from tests.harness.cluster import clean_env
from tests.harness.release import RELEASES, release_env
from tests.harness.sdk import Cli, variables_for


@pytest.mark.parametrize("release", RELEASES)
def test_its_client_and_its_commands_work(cluster, release):
    variables = variables_for(cluster) | release_env(release)
    program = [sys.executable, "-P", Path(__file__).with_name("client_program.py")]
    done = subprocess.run(program, env=clean_env(**variables), capture_output=True, text=True, timeout=150)
    assert done.returncode == 0, done.stderr
    assert done.stdout.startswith(variables["PYTHONPATH"])
    cli = Cli(**variables)
    assert cli.ok("run", "--", "echo", "hi") == "hi"
    assert "worker-0" in cli.ok("workers")


@pytest.mark.parametrize("release", RELEASES)
def test_every_route_field_and_setting_that_it_had_is_still_there(release):
    program = """
import json
from traforetto.cli.{}.dev import DevSettings
from traforetto.common.{} import build_document
from traforetto.worker.settings import WorkerSettings
print(json.dumps([build_document(), [*DevSettings.model_fields, *WorkerSettings.model_fields]]))
"""

    def surface(env, *packages):
        document, settings = json.loads(
            subprocess.check_output([sys.executable, "-P", "-c", program.format(*packages)], env=env)
        )
        found = {("setting", name) for name in settings}
        for path, methods in document["paths"].items():
            for method, operation in methods.items():
                found.add((path, method, operation["operationId"]))
                found.update((path, method, one["name"]) for one in operation.get("parameters", ()))
        for name, schema in document["components"]["schemas"].items():
            found.update((name, field) for field in schema.get("properties", ()))
        return found

    old = surface(clean_env(**release_env(release)), "commands", "openapi.document")
    assert len(old) > 200 and not old - surface(clean_env(), "server", "api.openapi")
