"""The programs in examples/ run as a reader would run them."""

import subprocess
import sys
from pathlib import Path

import pytest

from tests.harness.api import token
from tests.harness.cluster import clean_env
from tests.harness.tools import need

ROOT = Path(__file__).parents[2]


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
