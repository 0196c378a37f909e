"""A command with no input shares a channel, and may run in one shell. It must act as one with input does."""

import base64
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.harness.api import error_of
from traforetto.worker.agent.server.messages import HEADER, OUTPUT_BYTES, MessageKind, StartMessage, encode
from traforetto.worker.exec.commands.shared_channel import SharedChannel

pytestmark = pytest.mark.quick


OWN_CHANNEL = {"stdin": base64.b64encode(b"\n").decode()}


@pytest.fixture(scope="module")
def box(cluster):
    with cluster.api.create() as box:
        box.sh("mkdir -p /tmp/real /tmp/closed; ln -s real /tmp/link; chmod 0 /tmp/closed")
        yield box


@pytest.mark.parametrize(
    "body",
    [
        {"command": 'echo "$0 $# $? $(id) $PWD"; env | grep -v ^OLDPWD | sort; ls /proc/self/fd; type say'},
        {
            "command": "cat /proc/self/oom_score_adj; grep '^Sig[IB]' /proc/self/status; "
            "sed -E '/^Max file locks/s/ [0-9]{18} / its own mark /' /proc/self/limits"
        },
        {"command": "echo one\nnosuch\nif"},
        {"command": "echo ("},
        {"command": "# nothing"},
        {"command": "-x"},
        {"command": "kill -s TERM $$"},
        {"command": "pwd; pwd -P", "workdir": "/tmp/link"},
        {"command": "pwd", "workdir": "/tmp/link/../real/"},
        {"command": 'printf %s "$V $PATH"', "env": {"V": "é '\"$x\n", "PATH": "/nowhere"}},
        {"command": 'echo "$IFS$SHELLOPTS"', "env": {"IFS": "x", "SHELLOPTS": "noexec"}},
        {"command": "id", "user": "root"},
    ],
)
def test_it_acts_as_on_a_channel_of_its_own(box, body):
    shared, own = box.run(**body), box.run(**body, **OWN_CHANNEL)
    assert (shared.code, shared.stdout, shared.stderr) == (own.code, own.stdout, own.stderr)
    assert shared.info["signal"] == own.info["signal"]


@pytest.mark.parametrize("workdir", ["/tmp/none", "/tmp/closed", "/etc/passwd"])
def test_a_folder_that_cannot_be_entered_is_refused(box, workdir):
    assert error_of(box("POST", "/exec", json={"command": "true", "workdir": workdir})) == (
        400,
        "invalid_workdir",
    )


def test_its_env_is_in_no_command_line(box):
    assert box.sh("cat /proc/[0-9]*/cmdline | grep -ac 'hidde[n]'; true", env={"V": "hidden"}) == "0"


def test_output_on_both_sides_of_the_move_to_its_own_channel_comes_once(box):
    def check(size):
        result = box.run(f"seq 99999 | head -c {size}; echo err >&2; echo end; exit 3")
        expected = b"".join(b"%d\n" % n for n in range(1, 100_000))[:size] + b"end\n"
        assert (result.code, result.stdout, result.stderr) == (3, expected, b"err\n")

    with ThreadPoolExecutor(4) as threads:
        list(threads.map(check, [*range(OUTPUT_BYTES - 30, OUTPUT_BYTES + 1), 500_000]))


class _Socket:
    aborted = False

    def write(self, data):
        pass

    def abort(self):
        self.aborted = True


@pytest.mark.parametrize(
    "sent",
    [
        HEADER.pack(MessageKind.STDOUT, 0, 2**32 - 1),
        encode(MessageKind.STDOUT, 0, b"x" * OUTPUT_BYTES) + encode(MessageKind.STDERR, 0, b"x"),
        encode(MessageKind.STDOUT, 0),
        encode(MessageKind.ENDED, 0, b"soon"),
        encode(MessageKind.ENDED, 0, b"999"),
    ],
    ids=["long message", "much output", "empty output", "no number", "no exit code"],
)
async def test_a_server_that_breaks_the_rules_loses_the_channel(sent):
    channel, socket = SharedChannel(), _Socket()
    channel.connection_made(socket)
    command = channel.start(StartMessage(name="one", timeout_seconds=0, done=[], line="true"))
    channel.data_received(sent, None)
    kept = 0
    while chunk := await command.read():
        kept += len(chunk[1])
    assert (socket.aborted, channel.is_open, command.outcome) == (True, False, None)
    assert kept <= OUTPUT_BYTES
