"""Which finished execs a sandbox keeps, and what they cost the worker."""

import gc
import tracemalloc
from contextlib import closing
from datetime import UTC, datetime

from tests.harness.api import error_of
from tests.harness.memory import growing_under
from traforetto.common.api.ids import new_id
from traforetto.common.api.limits import MIB
from traforetto.common.api.models import Exec
from traforetto.worker.capabilities import Capabilities
from traforetto.worker.exec.history import MAX_FINISHED_EXECS, ExecHistory, OutputLimits
from traforetto.worker.exec.record import ExecRecord
from traforetto.worker.ssh.pool import SshPool
from traforetto.worker.storage.database import WorkerStore


class RoomyDisk:
    short = full = False

    def grew(self, change_bytes):
        pass


def test_a_command_that_ends_after_1001_short_ones_keeps_its_result(box):
    long = box.start("read -r word; echo $word; exit 3", interactive=True)
    url = f"{box.created['url']}/exec?wait=30"
    short = [box.api.ok("POST", url, json={"command": "echo short"})["exec_id"] for _ in range(1001)]
    box.ok("POST", f"/exec/{long}/stdin", content=b"late\n")
    result = box.finish(long)
    assert (result.text, result.code) == ("late", 3)
    assert error_of(box("GET", f"/exec/{short[1]}")) == (404, "exec_not_found")
    assert box.finish(short[2]).text == "short"


def test_finished_commands_of_3_mib_are_not_held(cluster, box):
    def run(key):
        env = {f"V{number}": "v" * 100_000 for number in range(10)}
        body = {"command": f": {'x' * 2 * MIB}", "env": env}
        assert box.ok("POST", "/exec?wait=60", json=body, headers={"Idempotency-Key": key})["exit_code"] == 0

    run("first")
    with growing_under(cluster.workers[0], 40):
        for number in range(20):
            run(str(number))


def test_finished_execs_that_were_read_stay_on_disk_and_not_in_memory(tmp_path):
    with closing(WorkerStore(tmp_path)) as store:
        ssh = SshPool(None, Capabilities(own_kernel=False, proxies_network=False), 1)
        history = ExecHistory("s", tmp_path / "output", ssh, store, RoomyDisk(), OutputLimits(MIB, 100 * MIB))

        def run(key):
            info = Exec(exec_id=new_id("exec"), started_at=datetime.now(UTC))
            execution = history.new(ExecRecord(exec=info, idempotency=key))
            history.add(execution)
            execution.spool.append("stdout", b"0123456789" * 4, frame_bytes=1)
            execution.conclude()
            history.finished(execution)
            execution.page(0, MIB)

        tracemalloc.start()
        try:
            for number in range(MAX_FINISHED_EXECS):
                run(f"key {number}")
            gc.collect()
            held_bytes = tracemalloc.get_traced_memory()[0]
        finally:
            tracemalloc.stop()
        assert held_bytes < 700 * MAX_FINISHED_EXECS
        assert b"".join(data for *_, data in history.find("key 0").spool.read(0, MIB, 10)) == b"0123456789"
