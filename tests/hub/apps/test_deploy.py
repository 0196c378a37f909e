"""`traforetto deploy`."""

import subprocess

import pytest

from tests.harness.api import SECRET
from tests.harness.apps import App, new_account, signed_in
from tests.harness.cluster import TRAFORETTO, clean_env

pytestmark = pytest.mark.quick


@pytest.fixture
def deploy(hub, tmp_path):
    def run(name, source, *flags, **env):
        (tmp_path / name).write_bytes(source)
        env = clean_env(TRAFORETTO_HUB_URL=hub.url, **env or {"TRAFORETTO_JWT_SECRET": SECRET})
        command = [*TRAFORETTO, "deploy", name, *flags]
        return subprocess.run(command, env=env, cwd=tmp_path, capture_output=True, text=True)

    return run


def test_deploying_again_keeps_the_settings_and_a_syntax_error_names_the_file(deploy, hub):
    first = deploy(
        "My Tool.py",
        "handler = lambda ctx: 'é'\r\n".encode("utf-16"),
        "--timeout",
        "1m",
        "--network",
        "a.org",
    )
    assert first.stdout == f"http://my-tool.localhost:{hub.settings['port']}/\n", first.stderr
    assert hub.admin.ok("GET", "/any/path", headers={"host": "my-tool.localhost"}) == "é"
    assert deploy("My Tool.py", b"handler = lambda ctx: 2").stdout == first.stdout
    saved = hub.admin.ok("GET", "/api/apps/my-tool/functions/my-tool")
    assert (saved["version"], saved["timeout_seconds"], saved["network"]) == (2, 60, {"allow": ["a.org"]})
    broken = deploy("My Tool.py", b"\n(")
    assert broken.returncode == 1 and broken.stderr.startswith("traforetto: My Tool.py: line 2: ")
    assert deploy("other.py", b"handler = print", "--app", "my-tool").stdout.endswith("/other/\n")


def test_an_editor_deploys_with_a_key(deploy, hub):
    app, username = App([hub]), new_account(hub)
    app.ok("PUT", f"/members/{username}", json={"role": "editor"})
    key = signed_in(hub, username).ok("POST", "/api/me/keys", json={"name": "ci", "app": app.slug})["key"]
    source = b"handler = lambda ctx: 7"
    assert deploy("f.py", source, "--app", app.slug, TRAFORETTO_API_KEY=key).returncode == 0
    assert (app.visit("/").json(), app.ok("GET", "/functions/f")["saved_by"]) == (7, username)
    assert "may not do this" in deploy("f.py", source, TRAFORETTO_API_KEY=key).stderr
    assert "TRAFORETTO_API_KEY" in deploy("f.py", source, UNRELATED="1").stderr
