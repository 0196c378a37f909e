"""Addresses, logins, and repositories that mean harm. No fleet is needed."""

import base64
import os
from contextlib import suppress
from functools import partial
from http.server import SimpleHTTPRequestHandler

import psutil
import pytest

from tests.harness.gitops import Repository, table
from tests.harness.web import web_server
from traforetto import AsyncImages, Client
from traforetto.common.tasks import Tasks
from traforetto.reconciler import git
from traforetto.reconciler.builds import Builds
from traforetto.reconciler.desired import Commits
from traforetto.reconciler.git import ReconcileError
from traforetto.reconciler.nix import NixSettings
from traforetto.reconciler.source import GitSource

pytestmark = pytest.mark.quick


@pytest.fixture
def repository(tmp_path):
    return Repository(tmp_path / "repository")


@pytest.fixture
def clone(repository):
    with git.cloned(GitSource.parse(str(repository.path), "main")) as made:
        yield made


async def desired_at_tip(clone):
    builds = Builds(
        clone, AsyncImages(Client()), "owner", NixSettings(), Tasks(), print, print, _publish=False
    )
    return await Commits(clone, builds, None).desired(await clone.fetch())


def test_one_branch_has_one_owner_however_it_is_spelt():
    def owner(url, branch="main"):
        return GitSource.parse(url, branch).owner("")

    spellings = ["https://me:pw@Example.org/a/b.git", "https://example.org/a/b/", "git@example.org:a/b.git"]
    assert (
        {owner(url, "refs/heads/main") for url in spellings}
        == {owner("ssh://git@example.org/a/b")}
        == {"0dc79c79abb14d6efb9d"}
    )
    assert owner("/srv/a/.git") == owner("file:///srv/a/")
    others = [
        owner("https://example.org/a/c"),
        owner("https://example.org/a/b", "b"),
        owner("/example.org/a/b"),
    ]
    assert len({*others, owner(spellings[0]), owner("/srv/a"), owner("/srv/a.git")}) == 6


@pytest.mark.parametrize(
    "url",
    [
        "",
        "--upload-pack=hunter2",
        "ext::sh -c hunter2",
        "ftp://example.org/hunter2",
        "ssh://-oProxyCommand=hunter2/a",
        "ssh://me:hunter2@example.org/a",
        "https://me:12/hunter2@example.org/a",
        "https://me:hunter2#@example.org/a",
        "https://me:hunter2%0Ahost=b@example.org/a",
        "https://example.org/a?token=hunter2",
        "me:hunter2@example.org/a",
    ],
)
def test_an_address_that_is_no_repository_is_refused_and_not_repeated(url):
    with pytest.raises(ValueError, match="must be a path, or a URL") as refusal:
        GitSource.parse(url, "main")
    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize("branch", ["", "--force", "a:refs/heads/b", "*", "a..b", "a b", "a\nb", "a@{1}"])
def test_a_branch_is_only_a_name(branch):
    with pytest.raises(ValueError, match="name of a branch"):
        GitSource.parse("/srv/a", branch)


async def test_a_login_reaches_the_server_and_no_command_line(repository):
    tip, commands = repository.commit(""), []
    repository.git("update-server-info")

    class Guarded(SimpleHTTPRequestHandler):
        def do_GET(self):
            for child in psutil.Process().children(recursive=True):
                with suppress(psutil.Error):
                    commands.extend(child.cmdline())
            if self.headers["authorization"] == f"Basic {base64.b64encode(b'me:hunter2/$x').decode()}":
                return super().do_GET()
            self.send_response(401)
            self.send_header("WWW-Authenticate", "Basic")
            self.end_headers()

    with web_server(partial(Guarded, directory=repository.path)) as port:
        place = f"127.0.0.1:{port}/.git"
        with git.cloned(GitSource.parse(f"http://me:hunter2%2F$x@{place}", "main")) as clone:
            assert await clone.fetch() == tip
        refused = pytest.raises(ReconcileError, match=f"of http://{place}: Authentication failed")
        with git.cloned(GitSource.parse(f"http://me:hunter2@{place}", "main")) as clone, refused as refusal:
            await clone.fetch()
    assert "fetch" in commands and "hunter2" not in repr([commands, refusal.value, clone.source])


@pytest.mark.parametrize(
    "link", ["traforetto.toml", "app", "app/Dockerfile", "app/.dockerignore", "app/Dockerfile.dockerignore"]
)
async def test_no_link_is_followed_to_a_file_that_is_read_here(repository, clone, tmp_path, link):
    files = {"app/Dockerfile": "FROM host", "app/.dockerignore": "", "app/Dockerfile.dockerignore": ""}
    repository.commit(table("app", dockerfile="app/Dockerfile"), files)
    assert (await desired_at_tip(clone)).tables["app"].options["image"].startswith("saved:git-owner-")
    (repository.path / link).rename(tmp_path / "outside")
    (repository.path / link).symlink_to(tmp_path / "outside")
    repository.commit()
    with pytest.raises(ReconcileError, match=r"no link|not a folder"):
        await desired_at_tip(clone)


async def test_a_checkout_runs_no_filter_and_writes_nothing_outside(repository, clone, tmp_path, monkeypatch):
    (tmp_path / "config").write_text(f'[filter "x"]\nsmudge = touch {tmp_path}/ran\n')
    monkeypatch.setenv("GIT_CONFIG_GLOBAL", str(tmp_path / "config"))
    monkeypatch.setenv("GIT_INDEX_FILE", str(tmp_path / "index"))
    repository.commit(None, {".gitattributes": "* filter=x eol=crlf\n", "page": "a\n"})
    await clone.check_out(await clone.fetch(), "", tmp_path / "plain")
    assert (tmp_path / "plain" / "page").read_bytes() == b"a\n" and not (tmp_path / "ran").exists()

    inner = repository.git(
        "mktree", input=f"100644 blob {repository.git('rev-parse', 'HEAD:page')}\tout\n".encode()
    )
    tree = repository.git("mktree", input=f"040000 tree {inner}\t..\n".encode())
    repository.git("update-ref", "HEAD", repository.git("commit-tree", "-m", "escape", tree))
    with pytest.raises(ReconcileError, match="invalid path"):
        await clone.check_out(await clone.fetch(), "", tmp_path / "hostile")
    assert not (tmp_path / "out").exists()


async def test_what_is_too_large_is_refused(repository, clone, monkeypatch):
    repository.commit("#" * 300_000)
    with pytest.raises(ReconcileError, match="at most 256 KiB"):
        await desired_at_tip(clone)

    # A few objects that stand for a billion files.
    repository.commit(table("app", dockerfile="Dockerfile"), {"Dockerfile": "FROM host"})
    entry = f"100644 blob {repository.git('rev-parse', 'HEAD:Dockerfile')}"
    for _ in range(9):
        listing = "".join(f"{entry}\t{digit}\n" for digit in range(10))
        entry = f"040000 tree {repository.git('mktree', input=listing.encode())}"
    tree = repository.git("mktree", input=f"{repository.git('ls-tree', 'HEAD')}\n{entry}\tmany\n".encode())
    repository.git("update-ref", "HEAD", repository.git("commit-tree", "-m", "many", tree))
    monkeypatch.setattr(git, "_MAX_OUTPUT_BYTES", 2**20)
    with pytest.raises(ReconcileError, match="line 3: its list of files is over 1 MiB"):
        await desired_at_tip(clone)

    monkeypatch.setattr(git, "_MAX_FETCH_BYTES", 2**20)
    repository.commit("", {"large": os.urandom(3 * 2**20)})
    with pytest.raises(ReconcileError, match="cannot fetch"):
        await clone.fetch()


async def test_the_copy_of_a_killed_reconciler_is_removed_and_no_other(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    (left := tmp_path / "traforetto-clone-left").mkdir()
    (left / "lock").touch()
    source = GitSource.parse("/srv/a", "main")
    with git.cloned(source) as first, git.cloned(source) as second:
        assert set(tmp_path.iterdir()) == {first.folder, second.folder}
