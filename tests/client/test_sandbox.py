import asyncio
import inspect
from datetime import timedelta

import httpx
import pytest

import traforetto
from tests.harness.sdk import client_of
from tests.harness.waiting import eventually
from traforetto import AsyncSandbox, Client, Sandbox, errors

pytestmark = pytest.mark.quick


def test_leaving_the_block_deletes_the_sandbox_even_after_an_error(client):
    with pytest.raises(ZeroDivisionError), Sandbox.create(client=client, env={"A": "b"}, cpu=2) as box:
        assert (box.run("echo $A").stdout, box.info.cpu) == ("b\n", 2)
        raise ZeroDivisionError
    with pytest.raises(errors.SandboxNotFoundError):
        box.run("true")
    box.delete()


def test_list_filters_by_tag_and_reads_every_page(client, monkeypatch):
    monkeypatch.setattr("traforetto.common.api.limits.MAX_LIST_PAGE", 1)
    tags = {"suite": "a:b &c"}
    with Sandbox.create(client=client, tags=tags) as one, Sandbox.create(client=client, tags=tags) as two:
        assert {box.id for box in Sandbox.list(tags=tags, client=client)} == {one.id, two.id}
        assert Sandbox.list(tags={"suite": "other"}, client=client) == []


def test_refusals_have_their_own_classes(cluster, client, sandbox):
    with pytest.raises(errors.ForbiddenError):
        Sandbox.connect(sandbox.id, client=client_of(cluster, "bob"))
    with pytest.raises(errors.AuthenticationError):
        Sandbox.list(client=Client(cluster.url))
    with pytest.raises(errors.InvalidRequestError, match="sbx_"):
        Sandbox.connect("../workers", client=client)
    with pytest.raises(errors.InvalidRequestError, match="cpu"):
        Sandbox.create(cpu=0, client=client)
    with pytest.raises(errors.InvalidStateError) as caught:
        sandbox.start()
    assert caught.value.details["allowed_states"] == ["stopped"]


def test_an_automatic_lease_moves_on_until_a_plain_renewal_ends_it(client):
    with Sandbox.create(client=client, ttl_seconds=9, auto_renew=True) as box:
        first = box.info.expires_at
        eventually(
            lambda: Sandbox.connect(box.id, client=client).info.expires_at > first + timedelta(seconds=1)
        )
        box.renew(4)
        eventually(lambda: box.id not in [each.id for each in Sandbox.list(client=client)])


async def test_the_async_client_renews_in_the_background_and_deletes(client):
    async with await AsyncSandbox.create(client=client) as box:
        first = (await box.renew(9, auto=True)).expires_at
        await asyncio.to_thread(eventually, lambda: box.info.expires_at > first)
    with pytest.raises(errors.SandboxNotFoundError):
        await box.refresh()


def test_files_outlast_every_move_and_a_fork_diverges(client):
    with Sandbox.create(client=client, name="parent", idle_timeout_seconds=600, network="none") as box:
        assert (box.info.name, box.info.idle_timeout_seconds, box.info.network) == ("parent", 600, "none")
        box.files.write("note", "before")
        assert "processes" in box.hibernate().kept
        states = [move().state for move in (box.wake, box.stop, box.start, box.restart)]
        assert states == ["running", "stopped", "running", "running"]
        with box.fork(name="child") as child:
            child.run("echo ' and after' >> note", check=True)
            assert (box.files.read("note"), child.files.read("note")) == ("before", "before and after\n")


def test_a_list_of_hosts_becomes_an_allow_list(client):
    with Sandbox.create(client=client, network=["*.example.org"]) as box:
        assert box.info.network.allow == ["*.example.org"]


def test_logs_follow_the_main_process_to_its_end(client):
    command = r"pwd; while [ ! -e go ]; do sleep 0.1; done; printf 'a\rb\n\n€\n'; exit 5"
    with Sandbox.create(client=client, command=command, workdir="/tmp") as box:
        lines = box.logs(follow=True)
        assert next(lines) == "/tmp"
        box.files.write("/tmp/go", "")
        assert list(lines) == ["a\rb", "", "€"]
        assert list(box.logs(tail=1)) == ["€"]
        assert box.refresh().exit_code == 5


def test_sessions_open_and_close_and_stats_are_read(sandbox):
    session = sandbox.open_session(60)
    assert sandbox.sessions() == [session]
    sandbox.close_session(session.session_id)
    assert sandbox.sessions() == []
    assert sandbox.stats().memory_limit_bytes == sandbox.info.memory_mib << 20


def test_a_sandbox_token_works_in_it_but_cannot_delete_it(cluster, sandbox):
    lent = Sandbox.connect(sandbox.id, client=Client(cluster.url, token=sandbox.token(60).token))
    assert lent.run("echo hi").stdout == "hi\n"
    with pytest.raises(errors.ForbiddenError):
        lent.delete()


def test_a_ports_url_reaches_a_server_in_the_guest(sandbox):
    sandbox.files.write("site/page.txt", "served")
    sandbox.exec("python3 -m http.server 8000 --bind 127.0.0.1", workdir="site")
    headers = {"Authorization": f"Bearer {sandbox.token().token}"}
    url = sandbox.port_url(8000) + "page.txt"
    eventually(lambda: httpx.get(url, headers=headers, trust_env=False).text == "served", pause=0.3)


@pytest.mark.parametrize("name", ["Sandbox", "Exec", "Files"])
def test_both_flavours_have_the_same_methods_and_parameters(name):
    def surface(kind):
        methods = inspect.getmembers(kind, inspect.isroutine)
        return {
            name: list(inspect.signature(method).parameters) for name, method in methods if name[0] != "_"
        }

    assert surface(getattr(traforetto, name)) == surface(getattr(traforetto, f"Async{name}"))
