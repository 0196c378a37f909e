"""`traforetto mcp`, driven by the official client over standard input and output."""

import pytest
from mcp import Client, StdioServerParameters

from tests.harness.cluster import TRAFORETTO, clean_env
from tests.harness.sdk import variables_for
from tests.harness.waiting import eventually
from traforetto import Sandbox, errors

pytestmark = pytest.mark.quick


def connected(**variables):
    return Client(
        StdioServerParameters(
            command=TRAFORETTO[0], args=[*TRAFORETTO[1:], "mcp"], env=clean_env(**variables)
        )
    )


async def test_a_client_lists_the_tools_and_uses_each(cluster, client, box):
    async with connected(**variables_for(cluster)) as mcp:
        names = {tool.name for tool in (await mcp.list_tools()).tools}
        assert names == {
            "create_sandbox",
            "run_command",
            "open_shell",
            "run_code",
            "list_files",
            "read_file",
            "write_file",
            "delete_sandbox",
            "preview_port",
            "network_refusals",
        }
        first, left = [
            (await mcp.call_tool("create_sandbox")).structured_content["sandbox_id"] for _ in range(2)
        ]

        async def call(tool, sandbox_id=first, **arguments):
            return await mcp.call_tool(tool, {"sandbox_id": sandbox_id, **arguments})

        await call("write_file", path="a.json", content='{"n":  42}')
        ran = (await call("run_command", command="cat a.json; echo € > b; exit 2")).structured_content
        assert (ran["stdout"], ran["exit_code"]) == ('{"n":  42}', 2)
        assert (await call("read_file", path="b")).content[0].text == "€\n"
        shell_id = (await call("open_shell")).content[0].text
        await call("run_command", command="cd /tmp", shell_id=shell_id)
        assert (await call("run_command", command="pwd", shell_id=shell_id)).structured_content[
            "stdout"
        ] == "/tmp\n"
        await call("run_code", code="class Dot:\n  def _repr_png_(self): return b'dot'")
        assert (await call("run_code", code="Dot()")).content[1].data == "ZG90"
        assert (await call("list_files")).content[0].text == "file 10 a.json\nfile 4 b"
        flood = (await call("run_command", command="seq 100000 | tee big")).structured_content
        assert flood["truncated"] and flood["stdout"].endswith("100000\n") and len(flood["stdout"]) == 50_000
        for failed, named in [
            (await call("read_file", path="absent"), "does not exist"),
            (await call("run_code", code="1 / 0"), "ZeroDivisionError"),
            (await call("read_file", path="big"), "read a part"),
            (await call("delete_sandbox", box.id), "no such sandbox"),
        ]:
            assert failed.is_error and named in failed.content[0].text
        urls = {(await call("preview_port", port=8000)).content[0].text for _ in range(2)}
        assert urls == {preview.url for preview in Sandbox.connect(first, client=client).previews()}
        Sandbox.connect(first, client=client).set_network("none")
        await call("run_command", command="getent ahostsv4 example.org")
        assert (await call("network_refusals")).structured_content["result"][0]["host"] == "example.org"
        await call("delete_sandbox")
        with pytest.raises(errors.SandboxNotFoundError):
            Sandbox.connect(first, client=client)
    eventually(lambda: left not in [each.id for each in Sandbox.list(client=client)])


async def test_it_needs_no_server(tmp_path):
    async with connected(XDG_STATE_HOME=tmp_path, TRAFORETTO_DRIVERS="container") as mcp:
        sandbox_id = (await mcp.call_tool("create_sandbox")).structured_content["sandbox_id"]
        ran = await mcp.call_tool("run_command", {"sandbox_id": sandbox_id, "command": "echo hi"})
        assert ran.structured_content["stdout"] == "hi\n"
    eventually(lambda: not list(tmp_path.glob("*/embedded/*")))
