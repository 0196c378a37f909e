"""Repositories over https and ssh: Git's own programs, behind servers on loopback."""

import asyncio
import base64
import os
import shlex
import ssl
import subprocess
from http.server import BaseHTTPRequestHandler
from types import SimpleNamespace

import asyncssh
import pytest

from tests.harness.gitops import plain
from tests.harness.tools import need
from tests.harness.web import web_server, write_certificate

PASSWORD = "hunter2"


@pytest.fixture
def https(gitops, tmp_path):
    class Backend(BaseHTTPRequestHandler):
        def do_GET(self):
            body = self.rfile.read(int(self.headers.get("content-length", 0)))
            if (
                self.headers["authorization"]
                != f"Basic {base64.b64encode(f'me:{PASSWORD}'.encode()).decode()}"
            ):
                self.send_response(401)
                self.send_header("WWW-Authenticate", "Basic")
                return self.end_headers()
            path, _, query = self.path.partition("?")
            variables = {
                "PATH": os.environ["PATH"],
                "GIT_PROJECT_ROOT": str(tmp_path),
                "GIT_HTTP_EXPORT_ALL": "1",
                "GIT_PROTOCOL": self.headers.get("git-protocol", ""),
                "REQUEST_METHOD": self.command,
                "CONTENT_TYPE": self.headers.get("content-type", ""),
                "PATH_INFO": path,
                "QUERY_STRING": query,
            }
            answer = subprocess.check_output(["git", "http-backend"], input=body, env=variables)
            length = len(answer.partition(b"\r\n\r\n")[2])
            self.wfile.write(f"HTTP/1.0 200 OK\r\nContent-Length: {length}\r\n".encode() + answer)

        do_POST = do_GET

    write_certificate(tmp_path)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(tmp_path / "chain.pem", tmp_path / "key.pem")
    with web_server(Backend, tls) as port:
        yield f"127.0.0.1:{port}/repository"


@pytest.fixture
async def ssh(tmp_path):
    """`ssh` reads no file of this machine's user, and knows the server as `forge`."""

    async def copy(source, sink):
        while data := await source.read(65536):
            sink.write(data)
        sink.write_eof()

    async def upload_pack(session):
        pipe = subprocess.PIPE
        words = ("git", "upload-pack", shlex.split(session.command)[1])
        program = await asyncio.create_subprocess_exec(*words, stdin=pipe, stdout=pipe, cwd=tmp_path)
        asking = asyncio.create_task(copy(session.stdin, program.stdin))
        await copy(program.stdout, session.stdout)
        asking.cancel()
        session.exit(await program.wait())

    need("ssh", "openssh-client")
    host_key, key = (asyncssh.generate_private_key("ssh-ed25519") for _ in range(2))
    (tmp_path / "key").touch(0o600)
    key.write_private_key(tmp_path / "key")
    async with asyncssh.listen(
        "127.0.0.1",
        0,
        server_host_keys=[host_key],
        authorized_client_keys=asyncssh.import_authorized_keys(key.export_public_key().decode()),
        process_factory=upload_pack,
        encoding=None,
    ) as server:
        (tmp_path / "known").write_text(f"forge {host_key.export_public_key().decode()}")
        (tmp_path / "ssh_config").write_text(
            f"HostName 127.0.0.1\nPort {server.get_port()}\nHostKeyAlias forge\nIdentityAgent none\n"
            f"IdentityFile {tmp_path}/key\nUserKnownHostsFile {tmp_path}/known\nGlobalKnownHostsFile none\n"
        )
        yield SimpleNamespace(command=f"ssh -F {tmp_path}/ssh_config", known_hosts=tmp_path / "known")


def test_a_branch_is_followed_over_https(gitops, https, tmp_path):
    def once(password, code):
        status, said = gitops("--once", repo=f"https://me:{password}@{https}", code=code)
        assert password not in f"{status}{said}"
        return status

    first = gitops.commit(plain("web", "1"))
    assert "certificate" in once(PASSWORD, 1)["error"] and not gitops.ids()
    gitops.cli.env["GIT_SSL_CAINFO"] = str(tmp_path / "chain.pem")
    assert once(PASSWORD, 0)["commit"] == first
    before = gitops.ids()

    second = gitops.commit(plain("web", "2"))
    assert "Authentication failed" in once("withdrawn", 1)["error"] and gitops.ids() == before
    assert once(PASSWORD, 0)["commit"] == second
    gitops.wait_for(web=(1, "2"))


async def test_a_branch_is_followed_over_ssh(gitops, ssh, tmp_path):
    async def once(address, code):
        return (await asyncio.to_thread(gitops, "--once", repo=address, code=code))[0]

    gitops.cli.env["GIT_SSH_COMMAND"] = ssh.command
    short, url = f"git@forge:{gitops.repository.path}", f"ssh://git@forge{gitops.repository.path}"
    first = gitops.commit(plain("web", "1"))
    assert (await once(short, 0))["commit"] == first
    before = gitops.ids()
    assert (await once(url, 0))["commit"] == first and gitops.ids() == before

    second = gitops.commit(plain("web", "2"))
    known = ssh.known_hosts.read_text()
    ssh.known_hosts.write_text("")
    assert "Host key verification failed" in (await once(url, 1))["error"] and gitops.ids() == before
    other = asyncssh.generate_private_key("ssh-ed25519").export_public_key().decode()
    ssh.known_hosts.write_text(f"forge {other}")
    assert "IDENTIFICATION HAS CHANGED" in (await once(url, 1))["error"] and gitops.ids() == before

    ssh.known_hosts.write_text(known)
    assert (await once(url, 0))["commit"] == second
    gitops.wait_for(web=(1, "2"))
