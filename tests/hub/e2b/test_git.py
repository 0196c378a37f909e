import pytest
from e2b import CommandExitException, GitAuthException, GitUpstreamException

# Git's own CGI program, behind the login ada:word.
SERVER = """
import http.server, os, subprocess
class Git(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        body = self.rfile.read(int(self.headers.get("content-length", 0)))
        if self.headers["authorization"] != "Basic YWRhOndvcmQ=":
            return self.wfile.write(b"HTTP/1.0 401 No\\r\\nWWW-Authenticate: Basic\\r\\n\\r\\n")
        path, _, query = self.path.partition("?")
        env = dict(os.environ, GIT_PROJECT_ROOT="/tmp", GIT_HTTP_EXPORT_ALL="1", REMOTE_USER="ada")
        env.update(PATH_INFO=path, QUERY_STRING=query, REQUEST_METHOD=self.command)
        env["CONTENT_TYPE"] = self.headers.get("content-type", "")
        answer = subprocess.run(["git", "http-backend"], input=body, env=env, capture_output=True).stdout
        self.wfile.write(b"HTTP/1.0 200 OK\\r\\n" + answer)
    do_POST = do_GET
server = http.server.HTTPServer(("127.0.0.1", 8000), Git)
if not os.fork():
    os.closerange(0, 3)
    server.RequestHandlerClass.log_message = lambda *_: None
    server.serve_forever()
"""


def test_a_repository_is_worked_in(sandbox):
    git, run, work, other = sandbox.git, sandbox.commands.run, "/home/user/work", "/home/user/other"
    git.configure_user("Ada", "ada@example.org")
    git.set_config("pull.rebase", "false")
    assert git.get_config("user.name") == "Ada"
    git.init("/tmp/origin", bare=True, initial_branch="main")
    git.init(work, initial_branch="main")
    sandbox.files.write("work/a", "one")
    git.add(work)
    git.commit(work, "First")
    git.remote_add(work, "origin", "/tmp/origin")
    assert git.remote_get(work, "origin") == "/tmp/origin"
    git.push(work, remote="origin", branch="main")
    git.clone("/tmp/origin", path=other)
    git.create_branch(work, "topic")
    assert git.branches(work).current_branch == "topic"
    git.checkout_branch(work, "main")
    git.delete_branch(work, "topic")
    sandbox.files.write("work/a", "two")
    assert not git.status(work).is_clean
    git.restore(work, ["a"])
    assert git.status(work).is_clean
    git.commit(work, "Empty", allow_empty=True)
    git.push(work)
    git.pull(other)
    git.reset(other, mode="hard", target="HEAD~")
    assert run("git reflog --format=%s", cwd=other).stdout.split() == ["First", "Empty", "First"]
    git.dangerously_authenticate("ada", "word", host="git.example.org")
    assert "ada:word@git.example.org" in sandbox.files.read("~/.git-credentials")


def test_a_remote_that_wants_a_login(sandbox):
    git, url, login = sandbox.git, "http://127.0.0.1:8000/private", {"username": "ada", "password": "word"}
    author = {"author_name": "Bo", "author_email": "bo@example.org"}
    sandbox.commands.run(SERVER, shell=["python3", "-c"])
    git.init("/tmp/private", bare=True, initial_branch="main")
    git.init("mine", initial_branch="main")
    git.commit("mine", "First", allow_empty=True, **author)
    git.remote_add("mine", "origin", "/absent")
    with pytest.raises(CommandExitException):
        git.remote_add("mine", "origin", url)
    git.remote_add("mine", "origin", url, overwrite=True)
    with pytest.raises(GitUpstreamException):
        git.pull("mine")
    for call in (lambda: git.push("mine", "origin", "main"), lambda: git.clone(url)):
        with pytest.raises(GitAuthException):
            call()
    git.push("mine", "origin", "main", **login)
    git.clone(url, "copy", branch="main", depth=1, **login)
    git.clone(url, "stored", dangerously_store_credentials=True, **login)
    assert git.remote_get("copy", "origin") == url and "ada:word@" in git.remote_get("stored", "origin")
    git.pull("copy", **login)
    assert sandbox.commands.run("git -C copy log --format=%an:%s").stdout == "Bo:First\n"


def test_the_index_and_one_repositorys_config(sandbox):
    git, where = sandbox.git, {"cwd": "/tmp", "user": "root", "envs": {"LANG": "C"}, "timeout": 60}

    def staged():
        return [one.name for one in git.status("roots", **where).file_status if one.staged]

    git.init("roots", **where)
    git.configure_user("Root", "root@example.org", scope="local", path="roots", **where)
    assert git.get_config("user.name", "local", "roots", **where) == "Root"
    assert git.get_config("absent.key") is None and git.remote_get("roots", "absent", **where) is None
    git.commit("roots", "First", allow_empty=True, **where)
    sandbox.commands.run("touch roots/a roots/b roots/c", **where)
    git.add("roots", ["a", "b"], **where)
    assert staged() == ["a", "b"]
    git.reset("roots", paths=["a"], **where)
    assert staged() == ["b"]
    git.restore("roots", ["b"], staged=True, source="HEAD", **where)
    assert staged() == [] and sandbox.files.get_info("/tmp/roots/.git").owner == "root"
