"""The gateway's own commands in a guest, when one of their steps fails."""

import pytest
from e2b import Sandbox, SandboxException

import traforetto
from tests.harness.sdk import client_of
from traforetto.hub.e2b.accounts import EXPECTED, add_account
from traforetto.hub.e2b.errors import E2bError
from traforetto.hub.e2b.guest import GuestUser
from traforetto.hub.e2b.store import TemplateSetup

FAILING = "#!/bin/sh\necho it broke >&2; exit 3\n"


@pytest.fixture
async def box(fleet):
    async with await traforetto.AsyncSandbox.create(client=client_of(fleet)) as made:
        yield made


async def test_an_account_that_does_not_fit_leaves_the_others_whole_and_is_added_later(box):
    # The shell's limit on a file's size stands for a full disk, and the last line lacks its newline.
    padding = "".join(f"u{number}:x:{2000 + number}:100::/:/bin/sh\n" for number in range(400))
    accounts = (await box.files.read("/etc/passwd") + padding)[:8000].rpartition("\n")[0] + "\n"
    accounts += "last:x:1999:100:".ljust(8192 - len(accounts) - 20, "-") + ":/:/bin/sh"
    (await box.run("cat >/etc/passwd", stdin=accounts, user="root")).check()

    class Cramped:
        info = box.info

        async def run(self, words, **options):
            limited = 'trap "" XFSZ; ulimit -Sf 16; exec "$@"'
            return await box.run(["/bin/sh", "-c", limited, "sh", *words], **options)

    with pytest.raises(E2bError, match="could not add the account"):
        await add_account(Cramped())
    assert (await box.files.read("/etc/passwd")).rstrip() == accounts
    assert await add_account(box) == EXPECTED
    first, _, rest = (await box.files.read("/etc/passwd")).partition("\n")
    assert first.startswith("user:") and rest.rstrip() == accounts


async def test_a_start_command_that_cannot_open_its_log_is_an_error(box):
    await box.files.mkdir("/tmp/start-command.log")
    with pytest.raises(E2bError, match="start command"):
        await GuestUser(box, TemplateSetup(start_cmd="true"), None, "user").run_start_command()


def test_a_failure_to_read_metadata_or_to_hand_over_a_file_is_an_error():
    with Sandbox.create() as box:
        box.files.write("/tmp/failing", FAILING, metadata={"a": "b"})
        box.commands.run("chmod +x /tmp/failing; ln -s /tmp/failing /usr/local/bin/python3", user="root")
        with pytest.raises(SandboxException, match="metadata: it broke"):
            box.files.get_info("/tmp/failing")
        box.commands.run("mv /usr/local/bin/python3 /usr/local/bin/id; mkdir -m 555 /closed", user="root")
        with pytest.raises(SandboxException, match="give /closed/file to user: it broke"):
            box.files.write("/closed/file", "text")
