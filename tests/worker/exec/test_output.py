import hashlib
import json
import subprocess
import time

import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.contract.execs import frames_until_closed
from tests.harness.api import error_of, stream_of
from tests.harness.cluster import free_port
from tests.harness.tools import need
from tests.harness.waiting import eventually
from traforetto.common.api.errors import ApiError
from traforetto.worker.exec import spool as spooling

MIB = 2**20


def stored_bytes(worker, box):
    return sum(path.stat().st_size for path in (worker.state_dir / "output" / box.id).iterdir())


def test_a_flood_that_nobody_reads_goes_to_disk_and_its_last_256_mib_stay(cluster, box):
    worker = psutil.Process(cluster.workers[0].process.pid)
    before = peak = worker.memory_info().rss
    exec_id = box.start("yes | head -c 600000000")
    while box.ok("GET", f"/exec/{exec_id}")["state"] == "running":
        peak = max(peak, worker.memory_info().rss)
        time.sleep(0.1)
    assert peak - before < 64 * MIB
    assert 256 * MIB <= stored_bytes(cluster.workers[0], box) < 270 * MIB
    expired = box("GET", f"/exec/{exec_id}/frames")
    assert error_of(expired) == (410, "output_expired")
    page = box.ok("GET", f"/exec/{exec_id}/frames?cursor={expired.json()['error']['first_cursor']}")
    assert set(stream_of(page["frames"], "stdout")) == set(b"y\n") and not page["done"]
    assert box.sh("echo next") == "next"


def test_reading_consumes_nothing_and_a_wait_ends_with_the_first_frame(box):
    exec_id = box.start("read a; echo $a; read b", interactive=True)
    route = f"/exec/{exec_id}/frames"
    assert box.ok("GET", f"{route}?wait=0.1") == {"frames": [], "next_cursor": 0, "done": False}
    box.ok("POST", f"/exec/{exec_id}/stdin", content=b"hi\n")
    expected = {
        "frames": [{"type": "stdout", "data": "aGkK", "watermark": 1}],
        "next_cursor": 1,
        "done": False,
    }
    assert box.ok("GET", f"{route}?wait=60") == box.ok("GET", route) == expected
    box.ok("POST", f"/exec/{exec_id}/stdin?eof=1")
    assert box.finish(exec_id, cursor=1).code == 1
    assert box.ok("GET", f"{route}?cursor=2&wait=60") == {"frames": [], "next_cursor": 2, "done": True}


def test_a_slow_reader_slows_the_command_and_loses_nothing(box):
    count = 10_000_000
    with box.socket(command=f"seq {count}; touch finished") as socket:
        frames = [json.loads(socket.recv(60))]
        time.sleep(3)
        assert box.run("test -e finished").code == 1
        frames += frames_until_closed(socket)
    assert hashlib.md5(stream_of(frames, "stdout")).hexdigest() == box.sh(f"seq {count} | md5sum")[:32]


def test_a_silent_command_outlasts_a_proxys_idle_limit(cluster, box, tmp_path):
    port = free_port()
    temporary = "".join(
        f"{kind}_temp_path {tmp_path};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    (tmp_path / "nginx.conf").write_text(
        f"daemon off; master_process off; pid {tmp_path}/pid; events {{}} http {{ access_log off; {temporary}"
        f"server {{ listen 127.0.0.1:{port}; location / {{ proxy_pass {cluster.workers[0].url};"
        "proxy_http_version 1.1; proxy_set_header Upgrade $http_upgrade; proxy_set_header Connection upgrade;"
        "proxy_read_timeout 3s; } } }"
    )
    with subprocess.Popen(
        [need("nginx", "nginx-light"), "-e", "stderr", "-c", tmp_path / "nginx.conf"]
    ) as proxy:
        try:
            eventually((tmp_path / "pid").exists)
            box.created["url"] = f"http://127.0.0.1:{port}{box.path}"
            with box.socket(command="sleep 5; echo done") as socket:
                assert stream_of(frames_until_closed(socket), "stdout") == b"done\n"
        finally:
            proxy.terminate()


def test_a_sandboxes_budget_drops_the_oldest_output_first(make_cluster):
    cluster = make_cluster()
    worker = cluster.add_worker(sandbox_output_mib=8)
    box = cluster.api.create()
    results = [box.run("head -c 3000000 /dev/zero") for _ in range(4)]
    assert stored_bytes(worker, box) <= 8 * MIB
    oldest, newest = results[0].info["exec_id"], results[-1].info["exec_id"]
    expired = box("GET", f"/exec/{oldest}/frames")
    assert box.finish(oldest, expired.json()["error"]["first_cursor"]).frames == results[0].frames[-1:]
    assert len(box.finish(newest).stdout) == 3_000_000


@given(
    st.lists(st.tuples(st.sampled_from(["stdout", "stderr"]), st.binary(min_size=1, max_size=40))), st.data()
)
def test_a_spool_cut_at_any_byte_reopens_with_its_whole_frames_and_goes_on(tmp_path_factory, written, data):
    folder = tmp_path_factory.mktemp("spool")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(spooling, "_SEGMENT_BYTES", 100)
        spool = spooling.Spool(folder, "s", MIB)
        for frame in written:
            spool.append(*frame)
        spool.close()
        if written:
            first, size = max(spooling.segments_in(folder)["s"])
            cut = data.draw(st.integers(0, size))
            (folder / f"s.{first}").write_bytes((folder / f"s.{first}").read_bytes()[:cut])
            while size > cut:
                size -= 5 + len(written.pop()[1])
        spool = spooling.Spool(folder, "s", MIB, stored=spooling.segments_in(folder).get("s", ()))
        spool.append("stdout", b"more")
        read = []
        while page := spool.read(len(read), 30, 2):
            read += page
        spool.close()
    assert read == [(mark, *frame) for mark, frame in enumerate([*written, ("stdout", b"more")], 1)]


def test_a_reader_that_outlasts_the_output_is_told_that_the_sandbox_is_gone(tmp_path):
    spool = spooling.Spool(tmp_path, "exec", MIB)
    spool.append("stdout", b"x")
    spool.close()
    (tmp_path / "exec.1").unlink()
    with pytest.raises(ApiError) as gone:
        spool.read(0, 100, 1)
    assert gone.value.code == "sandbox_not_found"
