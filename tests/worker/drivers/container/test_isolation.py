"""Each wall, tried from inside a sandbox while its neighbour keeps answering. Every loop is bounded."""

import json
import os
import platform
import tempfile
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

from tests.contract.network import FLUSH_THE_RULES
from tests.harness.api import SECRET, Box
from tests.harness.cluster import Cluster
from tests.harness.tools import missing, need, need_root
from tests.harness.waiting import eventually
from tests.worker.drivers.container import other_user
from traforetto.worker.drivers.container import ids
from traforetto.worker.drivers.container.first_process import seccomp

MIB = 1024 * 1024
SETTINGS = {"cpu_cores": 8, "memory_mib": 8 * 128, "container_processes": 24, "container_disk_mib": 16}
COUNTER = "(for i in $(seq 3000); do echo $i > n; mv n count; sleep 0.05; done) >/dev/null 2>&1 &"


def python(box, code, **options):
    need("python3", "python3")
    return box.run(["python3", "-c", code], **options)


def cgroups_of(folder):
    return [Path(place["path"]) for place in json.loads((folder / "cgroup.json").read_text())["places"]]


def server_of(folder):
    return psutil.Process(int((folder / "pid").read_text().split()[0]))


def is_gone(process):
    with suppress(psutil.NoSuchProcess):
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    return True


class AsUser(Box):
    def run(self, command, **body):
        return super().run(command, user=self.user, **body)

    def start(self, command, **body):
        return super().start(command, user=self.user, **body)


class Isolation:
    user = None  # who tries the walls
    single = False  # whether guests have one account

    @pytest.fixture(scope="class")
    @classmethod
    def neighbour(cls, walled):
        with walled.api.create() as box:
            box.sh("echo private > neighbours-file; sleep 987 >/dev/null 2>&1 &")
            yield box

    @pytest.fixture
    def box(self, walled, neighbour):
        before = set(walled.workers[0].guest_folders())
        with AsUser(walled.api, walled.api.create().created) as box:
            box.user = self.user
            (box.folder,) = set(walled.workers[0].guest_folders()) - before
            yield box
            assert neighbour.sh("cat neighbours-file") == "private"
        eventually(lambda: not box.folder.exists())

    def test_a_guest_has_no_more_privilege_than_it_needs_and_is_not_the_hosts_root(self, box):
        status = dict(line.split(":\t") for line in box.sh("grep ':\t' /proc/self/status").splitlines())
        capabilities = [int(status[name], 16) for name in ("CapEff", "CapPrm", "CapBnd", "CapAmb")]
        # chown, dac_override, fowner, fsetid, kill, setgid, setuid, setpcap, net_bind_service, sys_chroot, setfcap
        most = 0 if self.single else 0x800405FB
        assert capabilities == [*[most if self.user else 0] * 2, most, 0]
        assert (status["NoNewPrivs"], status["Seccomp"]) == (str(int(self.single)), "2")
        assert not {0, other_user.UID * (not self.single)} & {
            *server_of(box.folder).uids(),
            *server_of(box.folder).gids(),
        }

    def test_it_cannot_mount_make_devices_raise_its_limits_or_change_its_network(self, box):
        for attempt in (
            "echo 9 > /proc/sys/user/max_user_namespaces",
            "echo 1 > /proc/sys/net/ipv4/ip_forward",
            "echo h > /proc/sysrq-trigger",
            "mount -t tmpfs none /mnt",
            "umount /proc/sys",
            "unshare --user true",
            "unshare --mount true",
            "unshare --net true",
            "mknod disk b 8 0",
            "chmod 666 /dev/null",
            "prlimit --nproc=100000 true",
            "echo -500 > /proc/self/oom_score_adj",
            "chrt -f 1 true",
            "hostname other",
            "ip route del local default table main",
            "echo 1 > /proc/meminfo",
            "mkdir /sys/fs/cgroup/new || mkdir /sys/fs/cgroup/memory/new",
            "echo 9G > /sys/fs/cgroup/memory.max || echo 9G > /sys/fs/cgroup/memory/memory.limit_in_bytes",
        ):
            assert box.run(attempt).code not in (0, 127), attempt
        assert python(box, FLUSH_THE_RULES).text == "-1"
        assert b"PermissionError" in python(box, "import socket; socket.socket(2, socket.SOCK_RAW, 6)").stderr
        tracing = "import ctypes; print(ctypes.CDLL(None).ptrace(0x4206, 1, 0, 0))"
        assert python(box, tracing).text == "-1"

    def test_the_filter_refuses_calls_that_would_otherwise_get_further(self, box):
        column = list(seccomp.ARCHITECTURES).index(platform.machine())
        table = seccomp.FORBIDDEN | seccomp.ABSENT | seccomp.MAKING_NAMESPACES | seccomp.MAKING_SOCKETS
        calls = [
            ("unshare", (0x10000000,), "EPERM"),
            ("userfaultfd", (1,), "EPERM"),
            ("perf_event_open", (0, 0, 0, 0, 0), "EPERM"),
            ("keyctl", (0, -3, 0), "ENOSYS"),
            ("io_uring_setup", (0, 0), "ENOSYS"),
            ("clone3", (0, 0), "ENOSYS"),
            ("socket", (40, 1, 0), "EAFNOSUPPORT"),
        ]
        code = f"""
import ctypes, errno, threading
libc = ctypes.CDLL(None, use_errno=True)
for call in {[(table[name][column], *arguments) for name, arguments, _ in calls]}:
    print(errno.errorcode[ctypes.get_errno()] if libc.syscall(*call) < 0 else "allowed")
threading.Thread(target=print, args=["thread"]).start()
"""
        assert python(box, code).text.split() == [*(answer for *_, answer in calls), "thread"]

    def test_nothing_of_the_host_the_worker_or_a_neighbour_is_in_view(self, box, walled):
        state = str(walled.workers[0].state_dir)
        for path in (state, __file__, "/etc/ssh", "/sys/class", "neighbours-file"):
            assert box.run(["ls", path]).code != 0, path
        assert box.sh("find /sys/fs/cgroup -mindepth 2 -type d") == ""
        seen = box.run(
            "env; cat /proc/*/cmdline /proc/*/environ /proc/self/mountinfo /proc/self/cgroup"
        ).stdout
        assert b"sandbox-init" in seen
        for secret in (SECRET, state, "sleep\x00987", "forked.zygote", "traforetto-"):
            assert secret.encode() not in seen
        assert box.sh("cat /proc/cmdline /proc/keys 2>/dev/null; ls /proc/self/fd").split() == list("0123")
        for path in ("fd/0", "root/etc/passwd", "exe", "mem", "environ"):
            assert b"Permission denied" in box.run(["head", "-c1", f"/proc/1/{path}"]).stderr

    def test_signals_to_the_first_process_leave_the_sandbox_serving(self, box):
        server = server_of(box.folder)
        for name in ("TERM", "INT", "HUP", "QUIT", "USR1", "STOP", "KILL"):
            assert Box.run(box, f"kill -s {name} 1", user=None if self.single else "root").code == 0
        assert box.sh("echo serving") == "serving"
        assert not is_gone(server)

    def test_a_command_at_the_process_limit_is_still_ended_by_its_timeout(self, box, neighbour):
        code = """
import os, time
try:
    for made in range(200):
        if os.fork() == 0:
            os.setsid(); time.sleep(120); os._exit(0)
except BlockingIOError:
    print(made, flush=True)
time.sleep(120)
"""
        need("python3", "python3")

        def at_the_limit():
            """False if its time ran out before it got there."""
            exec_id = box.start(["python3", "-c", code], timeout_seconds=5)
            assert neighbour.sh("echo here | cat") == "here"
            return (result := box.finish(exec_id)).stdout and result

        result = at_the_limit() or at_the_limit()
        assert (result.info["timed_out"], result.code) == (True, 137)
        assert 16 <= int(result.text) < 24
        eventually(lambda: not server_of(box.folder).children())

    def test_a_writer_meets_the_disk_limit_even_in_a_hidden_folder(self, box):
        writer = "for i in $(seq 200); do head -c 2M /dev/zero > d/$i || exit 28; sleep 0.2; done"
        result = box.run(f"mkdir d; chmod 300 d; {writer}")
        assert result.code == 28 and b"No space left" in result.stderr
        assert box.sh("chmod 700 d; rm -r d; echo serving") == "serving"

    @pytest.mark.parametrize(
        "hold",
        [
            "held.append(file)",
            "held.append(libc.mmap(None, 10**6, 1, 1, file.fileno(), 0)); file.close()",
        ],
        ids=["open", "mapped"],
    )
    def test_files_with_no_name_count_against_the_budget(self, box, hold):
        program = f"""
import ctypes, tempfile, time
libc, held = ctypes.CDLL(None), []
for count in range(600):
    file = tempfile.TemporaryFile(dir=".")
    file.write(bytes(10**6))
    file.flush()
    {hold}
    print(count, flush=True)
    time.sleep(0.05)
"""
        result = python(box, program)
        assert b"No space left" in result.stderr and int(result.text.split()[-1]) >= 15
        eventually(lambda: box.run("head -c 4M /dev/zero > file").code == 0)

    def test_a_hibernating_guest_stands_still_and_then_counts_on(self, box):
        box.sh(COUNTER)
        eventually(lambda: box.run("cat count").text)
        assert box.ok("POST", "/hibernate")["kept"] == ["disk", "processes"]
        count = Path(f"/proc/{server_of(box.folder).pid}/root/home/sandbox/count")
        paused_at = int(count.read_text())
        with box.api.create(), pytest.raises(AssertionError):
            eventually(lambda: int(count.read_text()) != paused_at, 0.5)
        eventually(lambda: int(box.sh("cat count")) > paused_at)

    def test_a_fork_has_every_kind_of_change_and_then_goes_its_own_way(self, box, tmp_path):
        (tmp_path / "host-file").write_text("of the host")
        box.sh(f"""set -e
            rm /etc/hostname; rm -r /etc/alternatives; mkdir /etc/alternatives
            echo one > first; ln first second; ln -s {tmp_path} link; mkfifo pipe
            truncate -s 15M sparse; echo end >> sparse; touch -d @1000000 sparse
            mkdir locked; echo inside > locked/file; chmod 0 locked/file locked
            {COUNTER}""")
        assert python(box, "import os; os.setxattr('first', 'user.note', b'kept')").code == 0
        with AsUser(box.api, box.ok("POST", "/fork")) as child:
            child.user = self.user
            assert child.sh("ls -A /etc/alternatives; test ! -e /etc/hostname") == ""
            assert child.sh("echo two >> first; cat second") == "one\ntwo"
            assert child.sh("readlink link; test -p pipe && test ! -e link/host-file") == str(tmp_path)
            blocks, modified, end = child.sh("stat -c '%b %Y' sparse; tail -c 4 sparse").split()
            assert (int(blocks) < 1000, modified, end) == (True, "1000000", "end")
            assert child.sh("stat -c %a locked; chmod -R u+rX locked; cat locked/file") == "0\ninside"
            assert python(child, "import os; print(os.getxattr('first', 'user.note'))").text == "b'kept'"
        assert box.sh("cat second") == "one"
        counted = int(eventually(lambda: box.run("cat count").text))
        eventually(lambda: int(box.sh("cat count")) > counted)

    def test_deleting_a_full_and_frozen_guest_leaves_nothing(self, box):
        box.run("for i in $(seq 40); do sleep 120 >/dev/null 2>&1 & done")
        server, cgroups = server_of(box.folder), cgroups_of(box.folder)
        processes = [server, *server.children(recursive=True)]
        assert len(processes) > 16 and all(path.is_dir() for path in cgroups)
        box.ok("POST", "/hibernate")
        box.ok("DELETE")
        eventually(lambda: not box.folder.exists())
        assert all(map(is_gone, processes))
        assert not any(path.exists() for path in cgroups)
        assert box.folder.name not in Path("/proc/self/mountinfo").read_text()


class TestThisUser(Isolation):
    single = ids.candidates(None)[0].scheme == "single"

    @pytest.fixture(scope="class")
    @classmethod
    def walled(cls, tmp_path_factory):
        with Cluster(tmp_path_factory.mktemp("walls")) as cluster:
            cluster.add_worker(**SETTINGS)
            yield cluster

    @pytest.fixture
    def limited(self, walled, box):
        for line in walled.workers[0].logs("driver_warning"):
            if "nothing limits" in line["detail"]:
                missing(f"needs cgroups: {line['detail']}")
        return box

    def test_running_out_of_memory_ends_the_command_with_that_reason(self, limited):
        result = python(limited, "held = b'x' * (400 << 20)")
        assert (result.code, result.info["reason"]) == (137, "out_of_memory")
        assert limited.run("kill -s KILL $$").info.get("reason") is None

    def test_the_server_outlives_shared_memory_and_commands_smaller_than_itself(self, limited):
        server = server_of(limited.folder)
        assert (
            b"No space"
            in limited.run("for i in $(seq 20); do head -c 15M /dev/zero >/dev/shm/$i; done").stderr
        )
        fill_system_v = """
import ctypes
libc = ctypes.CDLL(None)
libc.shmat.restype = ctypes.c_void_p
for made in range(40):
    if (segment := libc.shmget(0, 4 << 20, 0o600)) < 0:
        break
    ctypes.memset(address := libc.shmat(segment, None, 0), 1, 4 << 20)
    libc.shmdt(ctypes.c_void_p(address))
print(made)
"""
        assert python(limited, fill_system_v).text == "8"
        # Two processes for each, or the process limit would end the loop and leave them running.
        small = "(x=xxxx; while [ ${#x} -lt 4000000 ]; do x=$x$x; done; sleep 2; exit 0)"
        codes = limited.sh(
            f'for i in $(seq 10); do {small} & p="$p $!"; done; for i in $p; do wait $i; echo $?; done'
        ).split()
        assert len(codes) == 10 and "137" in codes
        assert python(limited, "held = b'x' * (60 << 20)").info["reason"] == "out_of_memory"
        assert limited.sh("rm /dev/shm/*; echo serving") == "serving"
        assert not is_gone(server)

    def test_two_busy_processes_share_one_core_and_show_in_the_stats(self, limited):
        code = """
import os, time
began = time.monotonic()
child = os.fork()
while time.process_time() < 0.6:
    pass
if child:
    os.wait()
    print(sum(os.times()[:4]) / (time.monotonic() - began))
"""
        assert float(python(limited, code).text) < 1.35  # a busy host can only lower it
        quotas = [
            path / name for path in cgroups_of(limited.folder) for name in ("cpu.cfs_quota_us", "cpu.max")
        ]
        assert [path.read_text().split()[0] for path in quotas if path.exists()] == ["100000"]
        limited.sh("head -c 15M /dev/zero > /dev/shm/held")
        stats = limited.ok("GET", "/stats")
        assert stats["cpu_seconds"] > 1.1
        assert 15 * MIB < stats["memory_used_bytes"] < stats["memory_limit_bytes"] == 128 * MIB


class TestAsTheGuestsRoot(TestThisUser):
    user = "root"

    @pytest.fixture(scope="class", autouse=True)
    @classmethod
    def as_root(cls):
        need_root("to give guests ids of their own")

    def test_guests_have_ranges_apart_and_no_user_of_the_host_reaches_a_set_id_program(
        self, box, neighbour, walled
    ):
        ranges = [one.sh("cat /proc/self/uid_map").split() for one in (box, neighbour)]
        assert ranges[0][::2] == ranges[1][::2] == ["0", "65536"]
        assert abs(int(ranges[0][1]) - int(ranges[1][1])) >= 65536
        box.sh("install -m 4755 /usr/bin/id /root/id")
        for folder in (walled.workers[0].state_dir, box.folder / "disk.img", box.folder / "image"):
            assert (folder.stat().st_uid, folder.stat().st_mode & 0o077) == (0, 0)


class TestOrdinaryUser(Isolation):
    """No cgroup is delegated to this user, so these also cover the fallbacks."""

    single = True

    @pytest.fixture(scope="class")
    @classmethod
    def walled(cls, tmp_path_factory):
        need_root("to start a worker as another user")
        with (
            tempfile.TemporaryDirectory(dir="/tmp") as home,
            Cluster(tmp_path_factory.mktemp("user")) as cluster,
        ):
            cluster.add_worker(**SETTINGS, **other_user.worker_options(Path(home), not cls.single))
            yield cluster

    def test_the_log_says_what_is_not_enforced(self, walled):
        warnings = " ".join(line["detail"] for line in walled.workers[0].logs("driver_warning"))
        assert "nothing limits a container's memory" in warnings
        assert "disk budget of 16 MiB a container is soft" in warnings
        assert ("one account" in warnings and "--add-subuids" in warnings) == self.single
        assert ("share this user's subordinate ids" in warnings) != self.single

    def test_the_users_own_interpreter_is_read_only_to_its_guests(self, box):
        interpreter = f"/proc/{server_of(box.folder).pid}/exe"
        assert os.stat(interpreter).st_uid == other_user.UID
        assert os.statvfs(interpreter).f_flag & os.ST_RDONLY


class TestRootOnSubordinateIds(TestOrdinaryUser):
    user, single = "root", False

    @pytest.fixture(scope="class", autouse=True)
    @classmethod
    def with_the_tools(cls):
        need("newuidmap", "uidmap")

    def test_accounts_work_and_their_files_last_through_a_restart_and_a_fork(self, box):
        box.sh("useradd -m bob; su bob -c 'umask 077; mkdir ~/own; echo his > ~/own/note'")
        assert Box.run(box, "sudo cat /home/bob/own/note; cat /home/bob/own/note").text == "his"
        assert (box.folder / "disk/root/home/bob/own").stat().st_uid == other_user.FIRST_SUBORDINATE + 1001
        box.ok("POST", "/restart")
        with Box(box.api, box.ok("POST", "/fork")) as child:
            for one in (box, child):
                assert (
                    one.sh("stat -c '%U %a' /home/bob/own/note || sudo stat -c '%U %a' /home/bob/own/note")
                    == "bob 600"
                )
