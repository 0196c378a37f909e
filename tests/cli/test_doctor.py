import json
import subprocess
from typing import get_args

import pytest

from tests.harness.cluster import TRAFORETTO, clean_env
from tests.harness.stand_ins.stand_in import StandIn
from tests.harness.tools import need
from tests.harness.waiting import eventually
from traforetto.common.api.models import Virtualization


@pytest.fixture
def command(tmp_path):
    """Whatever this machine has installed, no VM driver works unless a test supplies its tool."""
    absent = tmp_path / "absent"
    flags = [f"--{name}={absent}" for name in ("vetu-path", "tart-path", "qemu-images-dir")]
    return [*TRAFORETTO, "doctor", *flags]


def run(*words):
    return subprocess.run(words, env=clean_env(), capture_output=True, text=True, timeout=120)


def test_every_driver_is_reported_with_its_fix_or_its_warnings_and_nothing_is_left(command, tmp_path):
    vetu = StandIn("vetu", tmp_path / "vetu", boots=False)
    done = run(*command, "--json", f"--vetu-path={vetu.path}", f"--state-dir={tmp_path}/not/made/yet")
    report = json.loads(done.stdout)
    found = {finding["virtualization"]: finding for finding in report["drivers"]}
    assert (done.returncode, report["ok"], set(found)) == (0, True, set(get_args(Virtualization)))
    assert {name for name in found if found[name]["usable"]} == {"vetu", "container", "process"}
    assert "network policy" in found["vetu"]["warnings"][0]
    assert "absent" in found["tart"]["detail"] and "tart_path" in found["tart"]["fix"]
    assert found["qemu"]["fix"] and not found["process"]["isolated"]
    assert list(tmp_path.iterdir()) == [vetu.home]


def test_it_runs_beside_a_live_worker_and_reads_its_config(command, cluster, box, tmp_path):
    state_dir = cluster.workers[0].state_dir
    config = tmp_path / "worker.toml"
    config.write_text(f'controller = "{cluster.url}"\nstate_dir = "{state_dir}"\n')
    box.sh("echo kept > note")
    done = run(*command, f"--config={config}")
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.endswith("Ready to run sandboxes with: container.\n")
    assert box.sh("cat note") == "kept"
    assert not list(state_dir.glob("*doctor*"))


def test_it_fails_where_only_the_process_driver_works(command, tmp_path):
    # The limit is that of the new user namespace, not the host's.
    no_more_namespaces = 'echo 0 > /proc/sys/user/max_user_namespaces && exec "$@"'
    confined = [need("unshare", "util-linux"), "--map-root-user", "sh", "-c", no_more_namespaces, "sh"]
    done = run(*confined, *command, f"--state-dir={tmp_path}")
    assert done.returncode == 1, done.stderr
    rows = [line.split()[:2] for line in done.stdout.splitlines()]
    assert ["container", "unusable"] in rows and ["process", "works"] in rows
    assert "sudo sysctl -w" in done.stdout and "No driver can isolate" in done.stdout
    assert list(tmp_path.iterdir()) == []


def test_an_interruption_ends_a_hung_tool_and_leaves_nothing(command, tmp_path):
    vetu = StandIn("vetu", tmp_path / "vetu", boots=False)
    words = [*command, f"--vetu-path={vetu.path}", f"--state-dir={tmp_path}"]
    with vetu.fault("list", hang=True), subprocess.Popen(words, env=clean_env()) as doctor:
        eventually(lambda: vetu.live_calls("list"), 90)
        doctor.terminate()
        assert doctor.wait(90) == 130
    assert vetu.live_calls() == []
    assert list(tmp_path.iterdir()) == [vetu.home]


def test_a_state_folder_that_cannot_be_used_is_named(command, tmp_path):
    (tmp_path / "file").touch()
    done = run(*command, f"--state-dir={tmp_path}/file/below")
    assert done.returncode == 2
    assert "file/below: Not a directory" in done.stderr and "--state-dir" in done.stderr
