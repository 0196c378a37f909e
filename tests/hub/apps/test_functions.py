import gzip
import json
import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.harness.api import error_of
from tests.harness.apps import App
from tests.harness.tools import need
from tests.harness.waiting import eventually

ECHO = {
    "python": """
        def handler(ctx):
            print("printed", end="")
            ctx.log.warn("logged", 1)
            request = ctx.request
            if isinstance(request.body, bytes):
                return {"statusCode": 201, "headers": {"X-Many": ["a", 2]}, "body": request.raw_body[::-1]}
            asked = [request.method, request.path, request.params, request.query, request.headers.get("x-word")]
            return {"asked": asked, "body": request.body, "ids": [ctx.run_id, ctx.app, ctx.function, ctx.version]}
    """,
    "node": """
        async function handler(ctx) {
          process.stdout.write("printed");
          ctx.log.warn("logged", 1);
          const { method, path, params, query, headers, body, raw_body } = ctx.request;
          const many = { "X-Many": ["a", 2] };
          if (Buffer.isBuffer(body)) return { statusCode: 201, headers: many, body: raw_body.reverse() };
          const asked = [method, path, params, query, headers["x-word"] ?? null];
          return { asked, body, ids: [ctx.run_id, ctx.app, ctx.function, ctx.version] };
        }
    """,
}


@pytest.fixture(params=["python", "node"])
def runtime(request):
    if request.param == "node":
        need("node", "nodejs")
    return request.param


def test_a_function_gets_its_request_and_what_it_prints_goes_to_its_log(app, runtime):
    app.save("echo", ECHO[runtime], runtime)
    app.route("/to/:name/*", "echo")
    answer = app.visit("/to/a%2Fb%20é/x/y?q=1&handoff=é", "PUT", headers={"x-word": "w"}, json={"a": ["é\0"]})
    run_id = answer.headers["x-run-id"]
    assert answer.json() == {
        "asked": ["PUT", "/to/a/b é/x/y", {"name": "a/b é", "*": "x/y"}, {"q": "1", "handoff": "é"}, "w"],
        "body": {"a": ["é\0"]},
        "ids": [run_id, app.slug, "echo", 1],
    }
    (run,) = app.runs("echo")
    assert (run["run_id"], run["status"], run["route"]) == (run_id, "ok", "ANY /to/:name/*")
    assert run["logs"] == "printedwarn: logged 1\n"

    assert app.invoke("echo", params={"name": "n"}).json()["asked"][2:4] == [{"name": "n"}] * 2

    form, as_json = ({"content-type": f"application/{kind}"} for kind in ("x-www-form-urlencoded", "json"))
    for content, headers, parsed in (
        (b"a=1&b=%C3%A9", form, {"a": "1", "b": "é"}),
        (b'{"from": "curl -d"}', form, {"from": "curl -d"}),
        ('{"a": 1}'.encode("utf-16"), as_json, {"a": 1}),
        ('{"a": 1}'.encode("utf-8-sig"), as_json, {"a": 1}),
        (b"{broken", as_json, "{broken"),
        (b"", {}, None),
    ):
        assert app.visit("/to/x", "POST", content=content, headers=headers).json()["body"] == parsed
    data = b"\x80" + os.urandom(2 * 1024 * 1024)
    binary = app.visit("/to/x", "POST", content=data)
    assert (binary.status_code, binary.headers.get_list("x-many")) == (201, ["a", "2"])
    assert binary.content == data[::-1]
    assert error_of(app.visit("/to/x", "POST", content=bytes(6 * 1024 * 1024 + 1))) == (413, "body_too_large")


@pytest.mark.parametrize(
    ("kind", "good", "bad"),
    [
        (
            "python",
            "\ufeffdef handler(ctx):\r\n    return {}\r\n",
            "def handler(ctx):\n    x = 1\n    return (x y)\n",
        ),
        ("node", "exports.handler = () => ({});", "function handler() {\n  let x;\n  x y;\n}"),
        (
            "node",
            "import os from 'node:os';\nexport default () => ({});",
            "import os from 'os';\n\nexport let x y;",
        ),
    ],
)
def test_a_syntax_error_names_its_line_and_leaves_the_old_version(app, kind, good, bad):
    app.save("f", good, kind)
    refused = app("PUT", "/functions/f", json={"runtime": kind, "source": bad})
    assert error_of(refused) == (400, "syntax_error") and "line 3" in refused.text
    assert (refused.json()["error"]["line"], app.ok("GET", "/functions/f")["version"]) == (3, 1)
    assert app.invoke("f").json() == {}


def test_each_save_is_a_version_that_can_be_rolled_back_to(app):
    app.serve("f", "handler = lambda ctx: 'one'", description="first")
    assert app.visit("/f").json() == "one"
    app.save("f", "handler = lambda ctx: 'two'")
    assert app.visit("/f", hub=0).json() == "two"
    eventually(lambda: app.visit("/f").json() == "two")
    back = app.ok("POST", "/functions/f/rollback", json={"version": 1})
    assert (back["version"], back["description"], app.invoke("f").json()) == (3, "first", "one")
    assert [one["version"] for one in app.ok("GET", "/functions/f/versions")["versions"]] == [3, 2, 1]
    assert "two" in app.ok("GET", "/functions/f?version=2")["source"]
    assert error_of(app("POST", "/functions/f/rollback", json={"version": 9})) == (404, "version_not_found")

    app.ok("DELETE", "/functions/f")
    app.save("f", "handler = lambda ctx: 'new'")
    assert (app.ok("GET", "/routes")["routes"], app.invoke("f").json()) == ([], "new")
    refused = app("PUT", "/functions/g", json={"runtime": "python", "source": "", "image": "saved:none"})
    assert error_of(refused)[0] == 400 and app.created["app_id"] in refused.text


def test_failures_show_in_the_runs_and_tell_the_public_nothing(app):
    source = """
        import os, subprocess, time
        def handler(ctx):
            subprocess.run(["echo", "before"])
            return eval(ctx.request.query["do"])
    """
    app.serve("f", source, memory_mib=128)
    app.serve("hurried", source, timeout_seconds=4)
    for code, status, said in (
        ("1 / 0", 500, 'File "f.py", line 5, in handler\n    return eval'),
        ("os._exit(7)", 500, "exited with 7"),
        ("time.sleep(60)", 504, "ran past its 4 s"),
        ("len(b'x' * 300_000_000)", 500, "128 MiB of memory"),
        ("{1, 2}", 500, "set is not a JSON value"),
        ("float('nan')", 500, "Out of range float"),
        ("{'statusCode': 99}", 500, "status"),
        ("{'statusCode': 200, 'headers': {'a': 'b\\r\\nc: d'}}", 500, "one line"),
        ("bytes(7_000_000)", 500, "over 6,291,456 bytes"),
        ("__import__('__main__').outbox.write(b'9 9 junk' * 9)", 500, "no message"),
    ):
        name = "hurried" if status == 504 else "f"
        answer = app.visit(f"/{name}", params={"do": code})
        assert answer.status_code == status and set(answer.json()["error"]) == {
            "code",
            "message",
            "request_id",
        }
        assert answer.json()["error"]["message"] in ("the function failed", "the function took too long")
        run = app.runs(name)[0]
        assert said in run["error"] and run["logs"] == "before\n" and run["status_code"] == status
    assert app.visit("/f", params={"do": "print('x' * 10**6)"}).json() is None
    assert app.runs("f")[0]["logs"].endswith("x\n[the rest was not kept]")


def test_secrets_reach_only_the_function_and_no_run_keeps_a_credential(app, hubs):
    secret = 'hunter2 "quoted" é'
    app.serve("f", "def handler(ctx):\n print(ctx.secrets, ctx.request)\n return len(ctx.secrets['TOKEN'])")
    assert app.invoke("f").status_code == 500
    shown = [app.ok("PUT", "/secrets/TOKEN", json={"value": secret}), app.ok("GET", "/secrets")]
    assert app.invoke("f").json() == len(secret)
    headers = {"authorization": "Bearer visitors-token", "cookie": "a=visitors-cookie"}
    eventually(lambda: app.visit("/f?api_key=visitors-key", headers=headers).status_code == 200)
    kept = json.dumps([shown, app.runs("f")]) + "".join(hub.log_path.read_text() for hub in hubs)
    assert "***" in kept and not any(word in kept for word in ("hunter2", "visitors-", "Bearer ey"))
    if folder := hubs[0].settings["state_dir"]:
        assert not any(b"hunter2" in file.read_bytes() for file in folder.iterdir())


def test_the_store_in_both_runtimes(app, runtime):
    python = """
        import time
        def handler(ctx):
            c = ctx.kv.collection("c")
            c.set("a/1", {"x": [None, "é\\0"]}); c.set("a/é", None); c.set("b", 1); c.set("brief", 1, 0.2)
            time.sleep(0.3)
            seen = [c.get("a/1"), c.get("a/é", 5), c.get("no", 5), c.has("a/é"), c.has("brief")]
            seen += [c.list(), c.list("a/", "a/1"), c.increment("b"), c.increment("n", -2.5)]
            seen += [c.delete("b"), c.delete("b"), ctx.kv.collection("d").list()]
            for wrong in (lambda: c.increment("a/1"), lambda: c.set("k" * 513, 1), lambda: c.set("k", "v" * 300_000)):
                try:
                    wrong()
                except RuntimeError as error:
                    seen.append(str(error).split(":")[0])
            return seen
    """
    node = """
        exports.handler = async (ctx) => {
          const c = ctx.kv.collection("c");
          c.set("a/1", { x: [null, "é\\0"] }); await c.set("a/é", null); c.set("b", 1); c.set("brief", 1, 0.2);
          await new Promise((resolve) => setTimeout(resolve, 300));
          const seen = [c.get("a/1"), c.get("a/é", 5), c.get("no", 5), c.has("a/é"), c.has("brief")];
          seen.push(c.list(), c.list("a/", "a/1"), await c.increment("b"), c.increment("n", -2.5));
          seen.push(c.delete("b"), c.delete("b"), ctx.kv.collection("d").list());
          const long = "x".repeat(3e5);
          for (const wrong of [() => c.increment("a/1"), () => c.set(long.slice(-513), 1), () => c.set("k", long)]) {
            try { wrong(); } catch (error) { seen.push(error.message.split(":")[0]); }
          }
          return seen;
        };
    """
    app.save("f", python if runtime == "python" else node, runtime)
    read = [{"x": [None, "é\0"]}, None, 5, True, False, ["a/1", "a/é", "b"], ["a/é"]]
    assert app.invoke("f").json() == [*read, 2, -2.5, True, False, [], "increment", "key", "value"]


def test_increments_at_every_hub_at_once_are_each_counted_once(app):
    app.serve("f", "handler = lambda ctx: ctx.kv.collection('c').increment('n')")
    with ThreadPoolExecutor(6) as threads:
        counts = list(threads.map(lambda number: app.visit("/f", hub=-(number % 2)).json(), range(60)))
    assert sorted(counts) == list(range(1, 61))


def test_runs_are_paged_and_pruned(app):
    app.serve("f", "handler = lambda ctx: 0")
    made = [app.visit("/f").headers["x-run-id"] for _ in range(510)]
    listed, cursor = [], ""
    while cursor is not None:
        page = app.hubs[-1].admin.ok("GET", f"{app.path}/functions/f/runs?limit=200&cursor={cursor}")
        listed, cursor = listed + [run["run_id"] for run in page["runs"]], page["next_cursor"]
    assert listed == made[:-501:-1]


def test_invoke_calls_the_apps_other_functions_and_a_loop_ends(app, runtime):
    app.save("double", "handler = lambda ctx: ctx.request.body * 2")
    app.save("loop", "handler = lambda ctx: ctx.invoke('loop')")
    both = {
        "python": "handler = lambda ctx: [ctx.invoke('double', 21), list(ctx.invoke('double', b'\\1'))]",
        "node": "const handler = (ctx) => [ctx.invoke('double', 21), [...ctx.invoke('double', Buffer.of(1))]];",
    }
    app.save("f", both[runtime], runtime)
    answer = app.invoke("f")
    assert answer.json() == [42, [1, 1]]
    assert {run["parent_run_id"] for run in app.runs("double")} == {answer.headers["x-run-id"]}
    if runtime == "python":
        assert app.invoke("loop").status_code == 500
        runs = app.runs("loop")
        assert len(runs) == 9 and "looks like a loop" in runs[0]["error"] and "a loop" in runs[-1]["error"]


def test_two_apps_cannot_reach_each_others_data(app, hubs):
    thief = App(hubs)
    mine = """
        def handler(ctx):
            ctx.kv.collection("c").set("k", "private")
            open("/tmp/left-behind", "w").write(ctx.secrets["S"])
    """
    app.ok("PUT", "/secrets/S", json={"value": "private"})
    app.save("mine", mine)
    route = app.route("/private-path", "mine")
    trigger = app.ok("POST", "/triggers", json={"function": "mine", "collection": "stolen"})
    host = app.ok("POST", "/hosts", json={"host": f"{app.slug}.example.org"})
    assert app.invoke("mine").status_code == 200
    source = """
        import os, __main__ as runner
        def handler(ctx):
            victim = ctx.request.body
            found = [ctx.kv.collection("c").get("k"), ctx.kv.collection("c").list(), ctx.secrets]
            ctx.kv.collection("stolen").set("k", 1)
            order = {"op": "get", "collection": "c", "key": "k"}
            found += [os.path.exists("/tmp/left-behind"), runner.ask({"kv": order, "app_id": victim})[1].decode()]
            for attempt in (lambda: ctx.invoke("mine"), lambda: runner.ask({"kv": order | {"app_id": victim}})):
                try:
                    found.append(attempt())
                except RuntimeError:
                    found.append("refused")
            return found + [[name for name in os.environ if name.startswith("TRAFORETTO")]]
    """
    thief.save("f", source)
    assert thief.invoke("f", json=app.created["app_id"]).json() == [
        None,
        [],
        {},
        False,
        "",
        "refused",
        "refused",
        ["TRAFORETTO_SANDBOX_ID"],
    ]
    for gone in (
        f"/routes/{route['route_id']}",
        f"/triggers/{trigger['trigger_id']}",
        f"/hosts/{host['host_id']}",
    ):
        assert thief("DELETE", gone).status_code == 404
    assert error_of(thief("POST", "/routes", json={"path": "/x", "function": "mine"})) == (
        404,
        "function_not_found",
    )
    thief.route("/private-path", "f")
    assert len(app.runs("mine")) == 1 and app.ok("GET", "/triggers")["triggers"] == [trigger]

    app.ok("DELETE")
    successor = App(hubs, app.slug)
    successor.save("f", "handler = lambda ctx: [ctx.kv.collection('c').list(), ctx.secrets]")
    assert successor.invoke("f").json() == [[], {}]


def test_a_saved_image_brings_libraries_and_the_network_is_as_set(app, cluster):
    with cluster.api_for(app.created["app_id"]).create() as box:
        box.sh('d=$(python3 -m site --user-site); mkdir -p "$d"; echo "WORD = 7" >"$d/library.py"')
        box.ok("POST", "/snapshots", json={"name": "env"})
    source = "import gzip, library\nhandler = lambda ctx: gzip.compress(b'%d' % library.WORD)"
    app.save("f", source, image="saved:env", network="none")
    assert gzip.decompress(app.invoke("f").content) == b"7"
    boxes = eventually(lambda: app.invoke("f") and app.sandboxes())  # an idle one soon goes
    assert {(box["network"], box["memory_mib"]) for box in boxes} == {("none", 256)}
