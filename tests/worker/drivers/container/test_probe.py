import os
import shutil

from traforetto.worker.drivers.container.probing import _PROBE_SECONDS


def test_a_busy_machine_does_not_make_a_worker_settle_for_less_isolation(make_cluster, tmp_path):
    # The image `host` is built through `nice`, so one that is first on the PATH can make that slow, once.
    delay = f"mkdir {tmp_path}/delayed 2>/dev/null && sleep {_PROBE_SECONDS + 1}"
    script = f'#!/bin/sh\ncase "$*" in *host_image*) {delay} >/dev/null ;; esac\nexec {shutil.which("nice")} "$@"\n'
    (tmp_path / "nice").write_text(script)
    (tmp_path / "nice").chmod(0o755)
    cluster = make_cluster()
    slow = cluster.add_worker(env={"PATH": f"{tmp_path}:{os.environ['PATH']}"})
    quick = cluster.add_worker()
    assert (tmp_path / "delayed").exists()
    warnings = [[line["detail"] for line in worker.logs("driver_warning")] for worker in (slow, quick)]
    assert warnings[0] == warnings[1]
