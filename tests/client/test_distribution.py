"""traforetto-client, installed alone on the oldest Python that it supports, against a real cluster."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.harness.cluster import clean_env
from tests.harness.sdk import variables_for
from tests.harness.tools import cached_tool, need
from traforetto import __version__

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """An environment that got it from a Git URL, of a checkout without the symbolic links."""
    python, git = cached_tool("python3.10/bin/python"), need("git", "git")
    checkout, environment = tmp_path_factory.mktemp("checkout"), tmp_path_factory.mktemp("environment")
    for name in ("cli", "client", "common", "integrations", "packages", "src"):
        shutil.copytree(
            ROOT / name, checkout / name, symlinks=True, ignore=shutil.ignore_patterns("__pycache__")
        )
    for link in filter(Path.is_symlink, (checkout / "src/traforetto").iterdir()):
        link.unlink()
    author = ["-c", "user.name=test", "-c", "user.email=test@example.org"]
    for words in (["init", "-q"], ["add", "."], [*author, "commit", "-qm", "test"]):
        subprocess.run([git, *words], cwd=checkout, check=True)
    subprocess.run([python, "-m", "venv", "--without-pip", environment], check=True)
    wanted = f"traforetto-client @ git+file://{checkout}#subdirectory=packages/client"
    pip = [sys.executable, "-m", "pip", "--python", environment / "bin/python"]
    subprocess.run([*pip, "install", "--quiet", wanted], check=True)
    return environment


@pytest.fixture
def run(installed, cluster, tmp_path):
    def run(program, *words, code=0, variables=None):
        env = clean_env(PYTHONPATH="", **variables_for(cluster, "light") if variables is None else variables)
        command = [installed / "bin" / program, *words]
        done = subprocess.run(command, env=env, cwd=tmp_path, input="", capture_output=True, text=True)
        assert done.returncode == code, done.stderr
        return (done.stderr if code else done.stdout).strip()

    return run


def test_it_is_at_most_15_packages_and_25_mb(installed):
    [site] = installed.glob("lib/python3.10/site-packages")
    packages = sorted(found.stem for found in site.glob("*.dist-info"))
    size = sum(file.stat().st_size for file in site.rglob("*") if file.is_file())
    print(size, *packages)
    assert f"traforetto_client-{__version__}" in packages and len(packages) <= 15
    assert size <= 25_000_000


def test_every_module_that_needs_no_extra_imports(run):
    program = """
import importlib, pkgutil, traforetto
for module in pkgutil.walk_packages(traforetto.__path__, "traforetto."):
    if not module.name.startswith(("traforetto.integrations.", "traforetto.cli.__main__")):
        importlib.import_module(module.name)"""
    run("python", "-W", "error", "-c", program)


def test_it_runs_the_first_example_of_the_readme(run):
    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    assert run("python", "-c", example) == "42"


def test_the_asynchronous_client_streams(run):
    program = """
import asyncio, traforetto
async def main():
    async with await traforetto.AsyncSandbox.create() as box:
        async for output in (await box.exec("sleep 0.3; echo hi")).stream():
            print(output.text)
asyncio.run(main())"""
    assert run("python", "-c", program) == "hi"


def test_the_clients_commands_work(run, tmp_path):
    assert run("traforetto", "--version").endswith(__version__)
    assert run("traforetto", "run", "echo", "hi") == "hi"
    box = run("traforetto", "create", "--name", "light")
    (tmp_path / "note").write_text("copied")
    run("traforetto", "cp", "note", "light:")
    assert run("traforetto", "exec", box, "cat", "note") == "copied"
    assert "light" in run("traforetto", "ls")
    assert json.loads(run("traforetto", "workers", "--json"))
    if shutil.which("ssh"):
        assert run("traforetto", "ssh", "light", "cat", "note") == "copied"
    run("traforetto", "rm", "light")


def test_what_needs_the_services_says_what_to_install(run):
    for words in (["dev"], ["worker", "--help"], ["run", "true"]):
        [line] = run("traforetto", *words, code=2, variables={}).splitlines()
        assert "traforetto-client lacks" in line and "pip install ." in line
    program = "import traforetto; traforetto.local().__enter__()"
    assert "ConfigurationError: an embedded cluster needs the services" in run(
        "python", "-c", program, code=1
    )
