"""The cache, the output and the refusals of a build."""

import codecs
import hashlib
import os
import signal
import subprocess
import sys
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest

from tests.harness.sdk import Cli, client_of, variables_for
from tests.harness.tools import in_guest, need_root
from tests.harness.waiting import eventually
from tests.harness.web import web_server
from tests.storage.conftest import SMALL
from traforetto import AsyncImages, Images, Sandbox, errors
from traforetto.client.builder.guest import _FETCH
from traforetto.client.builder.patterns import DockerIgnore
from traforetto.client.builder.words import expand


class Project:
    def __init__(self, folder, client):
        self.folder, self.client = folder, client

    def build(self, text=None, name="app", **options):
        if text is not None:
            (self.folder / "Dockerfile").write_bytes(text if isinstance(text, bytes) else text.encode())
        self.shown = []
        self.image = Images(self.client).build(name, self.folder, on_output=self.shown.append, **options)
        return self

    @property
    def cached(self):
        return [line.endswith("(cached)\n") for line in self.shown if line.startswith("[")][1:]

    def sh(self, command, **options):
        with Sandbox.create(self.image.image, client=self.client, **options) as box:
            return box.run(command, check=True).stdout.strip()

    def failure(self, text, **options):
        with pytest.raises(errors.BuildError) as caught:
            self.build(text, **options)
        assert Sandbox.list(client=self.client) == []
        return caught.value


@pytest.fixture
def project(fleet, tmp_path, request):
    (tmp_path / "context").mkdir()
    return Project(
        tmp_path / "context", client_of(fleet, hashlib.sha256(request.node.name.encode()).hexdigest())
    )


def test_it_needs_no_root_and_starts_from_host_or_a_saved_image(any_fleet, scheme, tmp_path):
    project = Project(tmp_path, client_of(any_fleet))
    (tmp_path / "tool").write_text("#!/bin/sh\necho tool\n")
    project.build(
        "FROM host\nCOPY --chmod=755 tool /usr/local/bin/\nWORKDIR /app\nRUN tool >made; id -u >>made\n"
    )
    project.build("FROM saved:app\nENV A=b\nRUN echo second >>made\n", "next")
    builder = "0" if scheme in ("own", "subordinate") else "1000"
    assert project.sh("cat made; echo $A $HOME").split() == ["tool", builder, "second", "b", "/home/sandbox"]


def test_steps_are_cached_by_content(project):
    file = project.folder / "input"
    file.write_text("one")
    text = f"FROM {SMALL}\nRUN echo $RANDOM$RANDOM >/first\nCOPY input /\nARG A\nRUN echo $A >>/input\n"
    first, mark = project.build(text).image, project.sh("cat /first")
    assert project.cached == [False] * 4
    os.utime(file, (1, 1))
    (project.folder / "unrelated").touch()
    assert (project.build().image, project.cached) == (first, [True, True, False, True])
    assert project.build(build_args={"A": "a"}).cached == [True, True, False, False]
    for change in (partial(file.write_text, "two"), partial(file.chmod, 0o700)):
        change()
        assert project.build().cached == [True, False, False, False]
    assert project.sh("cat /first /input").split() == [mark, "two"]
    assert project.build(cache=False).sh("cat /first") != mark
    assert {one.name for one in Images(project.client).list()} == {"app"}


def test_where_buildah_differs_it_follows_docker(project):
    project.build(
        'FROM host\nRUN <<-E\n\t#!/usr/bin/awk -f\n\tBEGIN { print "ran" >"/a" }\nE\n'
        'SHELL ["/bin/bash", "-c"]\nCMD echo hi\n'
    )
    assert (project.sh("cat /a"), project.image.config.cmd) == ("ran", ["/bin/bash", "-c", "echo hi"])


def test_one_clients_cache_is_not_anothers(fleet, tmp_path):
    for client_id in ("one", "other"):
        assert Project(tmp_path, client_of(fleet, client_id)).build("FROM host\nRUN true\n").cached == [False]


def test_it_holds_one_sandbox_at_a_time(make_cluster, tmp_path):
    cluster = make_cluster(config='[[quota]]\nclient_id = "*"\nmax_sandboxes = 1\n')
    cluster.add_worker()
    text = "FROM host AS a\nRUN echo a >/a\nFROM host\nCOPY --from=a /a /b\nCOPY --from=host /etc/hosts /c\n"
    assert Project(tmp_path, client_of(cluster)).build(text).sh("cat /b") == "a"


async def test_output_comes_while_its_step_runs(project):
    (project.folder / "Dockerfile").write_text(
        "FROM host\nRUN echo started; while [ ! -e /go ]; do sleep 0.1; done\n"
    )

    def let_it_end(text):
        if text == "started\n":
            Sandbox.list(client=project.client)[0].run("touch /go", check=True)

    assert (
        await AsyncImages(project.client).build("app", project.folder, on_output=let_it_end)
    ).image == "saved:app"


@pytest.mark.parametrize(
    ("mark", "encoding"), [(b"", "utf-8"), (codecs.BOM_UTF8, "utf-8"), (codecs.BOM_UTF16_LE, "utf-16-le")]
)
def test_files_from_windows_work(project, mark, encoding):
    def windows(text):
        return mark + text.replace("\n", "\r\n").encode(encoding)

    (project.folder / ".dockerignore").write_bytes(windows("left\nDockerfile\n"))
    (project.folder / "left").touch()
    project.build(windows("FROM host\nCOPY . /c\nRUN echo é \\\n  >/a\nRUN <<E\necho b >/b\nE\n"))
    assert project.sh("cat /a /b; ls /c") == "é\nb"


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("RUN true\nHEALTHCHECK NONE", 3, "HEALTHCHECK is not supported"),
        ("ONBUILD RUN true", 2, "ONBUILD is not supported"),
        ("RUN true\n\nRUN --mount=type=cache,target=/c true", 4, "RUN --mount is not supported"),
        ("COPY --parents a b", 2, "--parents is not supported"),
        ("RUNN true", 2, "no such instruction"),
        ("COPY a", 2, "missing"),
        ("SHELL bash", 2, "JSON"),
        ("RUN true\nENV ALONE\nRUN true", 3, "two arguments"),
        ("RUN <<A\nA\nRUN <<B\necho <<C", 4, "unterminated heredoc"),
        ("RUN a\0b", 2, "NUL"),
        ('ENV A="open', 2, "missing"),
        ('ENV A="${NEEDED:?give it}"', 2, "NEEDED: give it"),
        ("EXPOSE http", 2, "not a port"),
        ("COPY --chmod=u+x Dockerfile /", 2, "octal"),
        ("COPY --chown=nobody-here Dockerfile /", 2, "no account"),
        ("COPY missing /", 2, "not in the context"),
        ("COPY --from=host /missing /", 2, "not in that stage"),
        ("COPY --from=3 /a /", 2, "earlier stage"),
        ("ADD https://example.org/a.git /", 2, "clone"),
        ("USER missing\nRUN true", 3, "cannot act as"),
        ("WORKDIR /etc/passwd/x", 2, "exists"),
        ("FROM scratch", 2, "/bin/sh"),
        ("FROM saved:missing", 2, "you have no saved:missing"),
        ("FROM --platform=linux/s390x host", 2, "builds for nothing else"),
    ],
)
def test_what_cannot_be_done_is_refused_with_its_line(project, text, line, cause):
    error = project.failure(f"FROM host\n{text}\n")
    assert (error.line, f"line {line}:" in str(error)) == (line, True) and cause in str(error)
    assert "not supported" not in cause or project.shown == []
    assert Images(project.client).list() == []


@pytest.mark.parametrize(
    "source",
    ["../outside", "sub/../../outside", "absolute", "relative", "folder/outside", "{outside}", "hidden"],
)
def test_nothing_outside_the_context_can_be_copied(project, source):
    (outside := project.folder.parent / "outside").write_text("secret")
    (project.folder / "ignored").write_text("secret")
    (project.folder / ".dockerignore").write_text("ignored")
    for name, to in {
        "absolute": outside,
        "relative": "../outside",
        "folder": "..",
        "hidden": "ignored",
    }.items():
        (project.folder / name).symlink_to(to)
    assert "context" in str(project.failure(f"FROM host\nCOPY {source.format(outside=outside)} /got\n"))
    assert project.build("FROM host\nCOPY * /got/\nCOPY . /all\n").sh("grep -rl secret /got /all; true") == ""


def test_a_copy_from_a_stage_keeps_links_and_attributes_and_passes_through_a_linked_folder(project):
    need_root("for file capabilities")
    in_guest("python3", "python3")
    project.build("""FROM host AS a
RUN mkdir -p /out/bin && cd /out/bin && echo x >one && ln one two \
    && python3 -c 'import os; os.setxattr("one", "user.a", b"1")'
FROM host
ARG TARGETOS
COPY --from=a /out /
COPY <<A <<"B" /texts/
$TARGETOS "q" \\$x
A
$TARGETOS
B
""")
    attribute = """python3 -c 'import os; print(os.getxattr("/bin/two", "user.a").decode())'"""
    assert project.sh(f"test -L /bin; stat -c %h /usr/bin/one; {attribute}; cat /texts/*").split("\n") == [
        *("2", "1", 'linux "q" $x', "$TARGETOS")
    ]


def test_a_url_is_fetched_under_the_builds_network_policy(make_cluster, tmp_path):
    in_guest("curl", "curl")
    (tmp_path / "page").write_text("hello")
    with ThreadingHTTPServer(
        ("127.0.0.2", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)
    ) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        cluster, url = make_cluster(), f"http://127.0.0.2:{server.server_port}/page"
        cluster.add_worker(egress_allow=f"127.0.0.2:{server.server_port}")
        project, digest = Project(tmp_path, client_of(cluster)), hashlib.sha256(b"hello").hexdigest()
        project.build(
            f"FROM host\nADD --checksum=sha256:{digest} {url} /got/\nRUN curl -sf {url} >/got/run\n"
        )
        assert project.sh("stat -c %a /got/page; cat /got/run").split() == ["600", "hello"]
        assert digest in str(project.failure(f"FROM host\nADD --checksum=sha256:00 {url} /\n"))
        assert "downloaded" in str(project.failure(f"FROM host\nADD {url} /\n", network="none"))
        assert "exited" in str(project.failure(f"FROM host\nRUN --network=none curl -sf {url}\n"))
        server.shutdown()


def test_the_commands_build_save_and_mount(fleet, tmp_path):
    cli = Cli(**variables_for(fleet, "typist"))
    (tmp_path / "other").write_text(
        "FROM host AS a\nARG WHO\nRUN echo hello $WHO | tee /hi\nFROM a\nRUN echo oops; exit 3\n"
    )
    done = cli(
        "build", "-t", "app", "--build-arg", "WHO=you", "-f", tmp_path / "other", "--target", "a", tmp_path
    )
    assert done.stdout == b"saved:app\n" and done.stderr.endswith(
        b"[a 3/3] RUN echo hello $WHO | tee /hi\nhello you\n"
    )
    done = cli("build", "-qt", "app", "-f", tmp_path / "other", tmp_path)
    assert (done.returncode, done.stderr) == (
        1,
        b"oops\ntraforetto: other, line 5: RUN echo oops; exit 3: it exited with 3\n",
    )
    assert "no tag" in cli.refusal("build", "-t", "app:1", tmp_path)

    assert cli.ok("volumes", "create", "data") == "data"
    cli.ok("run", "--image", "saved:app", "-v", "data:/data", "cp", "/hi", "/data")
    cli.ok("create", "--name", "box", "-v", "data:/d:ro")
    assert cli.ok("exec", "box", "cat", "/d/hi") == "hello you"
    assert cli.ok("snapshot", "box", "env") == "saved:env"
    assert [line.split()[0] for line in cli.ok("images").splitlines()] == ["IMAGE", "saved:app", "saved:env"]
    assert '"base": "host"' in cli.ok("images", "inspect", "env")
    assert "delete those first" in cli.refusal("volumes", "rm", "data")
    cli.ok("rm", "box")
    cli.ok("volumes", "rm", "data")
    cli.ok("images", "rm", "app", "saved:env")
    assert [len(cli.ok(kind, "ls").splitlines()) for kind in ("images", "volumes")] == [1, 1]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_build_leaves_no_sandbox(fleet, tmp_path, number):
    (tmp_path / "Dockerfile").write_text("FROM host\nRUN echo started; sleep 600\n")
    with Cli(**variables_for(fleet, "impatient")).start("build", "-t", "app", tmp_path) as process:
        eventually(lambda: process.stderr.readline() == b"started\n")
        process.send_signal(number)
        assert process.wait(60) == 128 + number
    assert Sandbox.list(client=client_of(fleet, "impatient")) == []


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("${A%.*} ${A%%.*} ${A#*.} ${A##*.}", "a.b a b.c c"),
        ("${A/./-} ${A//./-} ${A/.b}", "a-b.c a-b-c a.c"),
        ("${E-x}|${E:-x}|${N-${A}}|${E+y}|${E:+y}", "|x|a.b.c|y|"),
        ("""'$A' "$A 'q' \\n" \\$A $ a$""", """$A a.b.c 'q' \\n $A $ a$"""),
    ],
)
def test_variables(text, wanted):
    assert expand(text, {"A": "a.b.c", "E": ""}, "\\") == wanted


@pytest.mark.parametrize(
    ("rules", "ignored", "kept"),
    [
        ("*.md\n!README.md", "a.md a.md/in", "README.md sub/a.md"),
        ("**/build\n", "build a/b/build/x", "builds a"),
        ("*/temp?\n  /top/ \n#x", "a/temp1 top top/x", "temp1 a/b/temp1 #x"),
        ("**.go\ndocs/**", "a.go a/b.go docs/x", "docs go"),
        ("*\n!src\nsrc/[^a].py", "x src/b.py", "src src/a.py"),
    ],
)
def test_dockerignore(rules, ignored, kept):
    assert [
        path for path in f"{ignored} {kept}".split() if DockerIgnore(rules)(path.split("/"))
    ] == ignored.split()


def test_a_download_that_is_cut_short_fails_also_in_an_image_without_curl(tmp_path):
    class CutShort(SimpleHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.send_header("Content-Length", "100")
            self.end_headers()
            self.wfile.write(b"half")

    with web_server(CutShort) as port:
        words = ["/bin/sh", "-c", _FETCH, "sh", f"http://127.0.0.1:{port}/"]
        (tmp_path / "python3").symlink_to(sys.executable)
        done = subprocess.run(words, env={"PATH": str(tmp_path)}, capture_output=True)
    assert done.returncode == 1 and b"closed the connection early" in done.stderr
