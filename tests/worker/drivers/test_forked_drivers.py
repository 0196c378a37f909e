import os

import asyncssh
import pytest

from tests.contract.driver import DriverContract

pytestmark = pytest.mark.quick


class ForkedContract(DriverContract):
    async def test_sftp_moves_and_lists_files_and_ends_with_status_0(self, bench):
        spec, content = await bench.started(), os.urandom(3_000_000)
        async with await bench.driver.connect(spec) as connection:
            async with connection.start_sftp_client() as sftp:
                await sftp.mkdir("folder")
                async with sftp.open("folder/é", "wb") as file:
                    await file.write(content)
                await sftp.chmod("folder/é", 0o640)
                async with sftp.open("folder/é", "rb") as file:
                    assert await file.read() == content
                listing = {entry.filename: entry.longname for entry in await sftp.readdir("folder")}
                assert listing["é"].startswith("-rw-r-----")
                with pytest.raises(asyncssh.SFTPNoSuchFile):
                    await sftp.stat("absent")
            hello = await connection.run(subsystem="sftp", input=b"\0\0\0\5\1\0\0\0\3")
            assert (hello.exit_status, hello.stdout[4:9]) == (0, b"\2\0\0\0\3")
            with pytest.raises(asyncssh.ChannelOpenError):
                await connection.run(subsystem="other")
        assert await bench.sh(spec, "wc -c < folder/é") == "3000000"

    async def test_sftp_refuses_a_fifo_rather_than_wait_on_it(self, bench):
        spec = await bench.started()
        await bench.sh(spec, "mkfifo pipe")
        async with await bench.driver.connect(spec) as connection, connection.start_sftp_client() as sftp:
            with pytest.raises(asyncssh.SFTPFailure, match="named pipes"):
                await sftp.open("pipe", "rb")
            assert await bench.sh(spec, "echo answered") == "answered"


class TestContainer(ForkedContract):
    virtualization = "container"


class TestProcess(ForkedContract):
    virtualization = "process"
