"""Whole evaluations, run by Inspect's own command."""

import subprocess
import sys
from pathlib import Path

from inspect_ai.log import read_eval_log

from tests.harness.cluster import clean_env
from tests.harness.sdk import client_of, variables_for
from traforetto import Sandbox

EXAMPLES = Path(__file__).parents[2] / "examples"


def inspect(cluster, folder, *words):
    env = clean_env(**variables_for(cluster, "evals"), XDG_DATA_HOME=folder, XDG_CACHE_HOME=folder)
    command = [Path(sys.executable).with_name("inspect"), *words]
    done = subprocess.run(command, env=env, cwd=EXAMPLES, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def evaluate(cluster, folder, *flags):
    inspect(cluster, folder, "eval", "inspect_task.py", "--model=none", f"--log-dir={folder}", *flags)
    [log] = folder.glob("*.eval")
    return read_eval_log(log)


def test_each_sample_gets_a_sandbox_that_is_then_deleted(cluster, tmp_path):
    log = evaluate(cluster, tmp_path)
    assert [sample.output.completion for sample in log.samples] == ["9\n", "16\n"], log.error
    assert Sandbox.list(client=client_of(cluster, "evals")) == []


def test_sandboxes_can_be_kept_and_cleared_up_later(cluster, tmp_path):
    evaluate(cluster, tmp_path, "--no-sandbox-cleanup", "--limit=1")
    [kept] = Sandbox.list(client=client_of(cluster, "evals"))
    assert (kept.info.expires_at - kept.info.created_at).total_seconds() > 3 * 3600
    inspect(cluster, tmp_path, "sandbox", "cleanup", "traforetto")
    assert Sandbox.list(client=client_of(cluster, "evals")) == []
