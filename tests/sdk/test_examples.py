"""The examples, and the Python of the README and of the client's manual, run as a reader would run them."""

import base64
import io
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from tests.harness.api import token
from tests.harness.cluster import Cluster, clean_env
from tests.harness.tools import need

ROOT = Path(__file__).parents[2]
BLOCKS = [
    pytest.param(code, id=f"{page}-{number}")
    for page in ("README.md", "docs/sdk.md", "docs/volumes.md", "docs/code.md")
    for number, code in enumerate(re.findall(r"(?ms)^```python\n(.*?)^```", (ROOT / page).read_text()), 1)
]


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
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("examples"), config=offering_a_package()) as own:
        own.add_worker(cpu_cores=32, memory_mib=32 * 512)
        yield own


@pytest.fixture
def output_of(cluster, tmp_path):
    def run(*command):
        settings = {"TRAFORETTO_URL": cluster.url, "TRAFORETTO_TOKEN": token("reader", reusable=True)}
        env = clean_env(**settings, XDG_STATE_HOME=tmp_path, no_proxy="127.0.0.1")
        done = subprocess.run(command, env=env, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


def test_the_curl_example(output_of):
    need("curl", "curl")
    need("jq", "jq")
    assert output_of(ROOT / "examples/hello.sh") == "42\n"


def test_the_node_example(output_of):
    assert output_of(need("node", "nodejs"), ROOT / "examples/hello.mjs") == "42\n"


@pytest.mark.parametrize(("name", "expected"), [("hello.py", "42\n"), ("branches.py", "30 36 42\n")])
def test_the_python_examples(output_of, name, expected):
    assert output_of(sys.executable, ROOT / "examples" / name) == expected


@pytest.mark.parametrize("code", BLOCKS)
def test_a_block_of_the_docs_runs_and_prints_what_its_comments_say(output_of, code):
    printed = [line for line in output_of(sys.executable, "-c", code).splitlines() if line]
    promised = re.findall(r"print\(.*\)  # (.*)", code)
    assert [line for line in printed if line in promised] == promised
