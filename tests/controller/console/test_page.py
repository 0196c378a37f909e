import re
from datetime import UTC, datetime, timedelta
from uuid import uuid4

import httpx
from playwright.sync_api import expect

from tests.controller.console.tab import MARKUP, POOLS
from tests.harness.api import Box, token
from tests.harness.waiting import eventually
from traforetto.worker.sandboxes.states import ACTIONS, MOVES


def test_the_console_creates_a_sandbox_runs_a_command_and_deletes_it(either_cluster, visit):
    cluster = either_cluster
    console = visit(cluster)
    console.button("New sandbox").click()
    console.page.get_by_label("Name", exact=True).fill("from-the-console")
    console.page.get_by_label("Tags").fill("team: web\nurl:http://a")
    console.page.get_by_label("Main command").fill("echo started $((40 + 1)); exit 3")
    console.button("Create").click()
    expect(console["#detail-head h2"]).to_have_text("from-the-console")
    box = Box(cluster.api, cluster.api.ok("GET", f"/sandboxes/{console['#detail-head .id'].inner_text()}"))
    assert box.created["tags"] == {"team": "web", "url": "http://a"}

    console.run("echo $((6 * 7)) | tee answer; echo oh >&2; exit 7")
    expect(console["#output .failed"]).to_have_text("exit 7")
    expect(console["#output .stdout"]).to_have_text("42")
    expect(console["#output .stderr"]).to_have_text("oh")
    assert box.read("answer") == b"42\n"
    expect(console["#logs"]).to_have_text(re.compile(r"^\d\d:\d\d:\d\d\s+started 41\s+exit 3\s*$"))
    expect(console["#facts [data-key=Disk] dd"]).to_have_text(re.compile(r"\d \w*B"))

    console.button("Delete", "#actions").click()
    console.button("Delete", "#delete-dialog").click()
    expect(console["#detail"]).to_contain_text("No sandbox selected")
    assert box("GET").status_code == 404


def test_a_refused_create_keeps_the_form_and_says_why(fleet, visit):
    console = visit(fleet, may_fail=True)
    console.button("New sandbox").click()
    console.page.get_by_label("Cores").fill("200")
    console.button("Create").click()
    refusal = fleet.api("POST", "/sandboxes", json={"cpu": 200}).json()["error"]["message"]
    expect(console["#create-dialog .notice"]).to_have_text(refusal, ignore_case=True)
    expect(console.page.get_by_label("Cores")).to_have_value("200")


def test_markup_stays_text(fleet, create, visit):
    box = create(tags={MARKUP: MARKUP}, command=["echo", MARKUP])
    console = visit(fleet, box, client_id=MARKUP, admin=True)
    console.run(f"echo '{MARKUP}'")
    console["#sandboxes .tag"].first.click()
    places = ("#identity", "#workers", "#pools pre", "#sandboxes", "#filter-tags", "#detail-head", "#facts")
    for place in (*places, "#logs", "#output .stdout"):
        expect(console[place]).to_contain_text(MARKUP)
    expect(console["#planted, img[src=x]"]).to_have_count(0)


def test_output_is_live_whole_and_bounded_and_a_command_can_be_stopped(fleet, create, visit):
    box = create()
    console = visit(fleet, box)
    console.run(r"printf 'cost \342\202'; until [ -e go ]; do sleep 0.1; done; printf '\254'")
    expect(console["#output .stdout"]).to_have_text("cost")
    box.write("go", b"")
    expect(console["#output"]).to_contain_text("cost €\nexit 0")

    console.run("seq 500000")
    expect(console["#output"]).to_contain_text("499999\n500000\nexit 0")
    kept = console["#output"].text_content()
    assert len(kept) == 200_000
    numbers = [int(line) for line in kept.splitlines()[1:-1]]
    assert numbers == list(range(numbers[0], 500_001))

    console.run("echo $$ > pid; echo $((1 + 1)) asleep; exec sleep 600")
    expect(console["#output"]).to_contain_text("2 asleep")
    assert box.run("kill -0 $(cat pid)").code == 0
    console.button("Stop command").click()
    eventually(lambda: box.run("kill -0 $(cat pid)").code != 0)
    console["#command"].press("ArrowUp")
    expect(console["#command"]).to_have_value(re.compile("exec sleep 600"))


def test_the_buttons_follow_the_state_table_and_move_the_sandbox(fleet, create, visit):
    box = create(command="echo boot >> boots; echo boot $(wc -l < boots)")
    console = visit(fleet, box)
    table = console.page.evaluate("import('./console/detail.js').then((module) => module.MOVES)")
    assert table == {action: [state for state in MOVES if action in MOVES[state]] for action in ACTIONS}
    state = "running"
    expect(console["#logs"]).to_contain_text("boot 1")
    for action in ("hibernate", "wake", "stop", "start"):
        console.button(action.title()).click()
        state = MOVES[state][action]
        console.shows_state(state)
        for other in ACTIONS:
            expect(console.button(other.title())).to_be_enabled(enabled=other in MOVES[state])
        assert box.state == state
    expect(console["#logs"]).to_contain_text("boot 2")
    console.button("Restart").click()
    expect(console["#logs"]).to_contain_text("boot 3")

    console.button("Renew", "#actions").click()
    console["#renew-dialog select"].select_option(label="24 h")
    console.button("Renew", "#renew-dialog").click()
    expect(console["#facts [data-key='Expires in'] dd"]).to_have_text(re.compile("24 h|23 h"))
    assert datetime.fromisoformat(box.ok("GET")["expires_at"]) > datetime.now(UTC) + timedelta(hours=23)


def test_looking_neither_keeps_a_sandbox_awake_nor_wakes_it_nor_disturbs_the_reader(fleet, create, visit):
    def wakes():
        return [line for line in fleet.workers[0].logs("sandbox_woken") if line["sandbox_id"] == box.id]

    box = create(name="watched", idle_timeout_seconds=1, command="echo up; exec sleep 600")
    session = box.ok("POST", "/sessions")["session_id"]
    console = visit(fleet, box)
    expect(console["#logs"]).to_contain_text("up")
    console["#command"].fill("half a comm")
    earlier_wakes = wakes()  # it may have slept before the session began
    box.ok("DELETE", f"/sessions/{session}")
    console.shows_state("hibernating")
    expect(console["#command"]).to_be_focused()
    expect(console["#command"]).to_have_value("half a comm")

    console["#detail-head h2"].select_text()
    console.wait_for_reads(box.id, 2)
    assert console.page.evaluate("String(getSelection())").strip() == "watched"
    console.page.reload()
    console.wait_for_reads("/stats", 1)
    expect(console["#logs"]).to_contain_text("up")
    assert box.state == "hibernating"
    assert wakes() == earlier_wakes
    console.run("echo $((2 + 3))")
    expect(console["#output .stdout"]).to_have_text("5")


def test_a_client_pages_and_filters_its_own_sandboxes_without_the_operators_panels(fleet, create, visit):
    client_id = uuid4().hex
    api = fleet.api_for(client_id)
    create(name="of-another-client", tags={"parity": "1"})
    for number in range(11):
        create(api, name=f"box-{number}", tags={"parity": number % 2, "third": number % 3})
    console = visit(fleet, client_id=client_id)
    names = console["#sandboxes a"]
    expect(names).to_have_text([f"box-{number}" for number in range(10)])
    expect(console["#fleet"]).to_be_hidden()
    console.button("Next").click()
    expect(names).to_have_text(["box-10"])
    expect(console.button("Next")).to_be_disabled()
    console["#filter-tag"].fill("parity:1")
    console["#filter-tag"].press("Enter")
    expect(names).to_have_text(["box-1", "box-3", "box-5", "box-7", "box-9"])
    console.button("third:0", "#sandboxes").first.click()
    expect(names).to_have_text(["box-3", "box-9"])
    console.button("Remove the filter parity:1").click()
    expect(names).to_have_text(["box-0", "box-3", "box-6", "box-9"])

    console.page.set_viewport_size({"width": 360, "height": 700})
    names.last.press("Enter")
    expect(console["#detail-head h2"]).to_be_in_viewport()
    assert console.page.evaluate("document.documentElement.scrollWidth") <= 360


def test_a_bad_token_gets_its_reason_and_a_good_one_stays_in_the_tab(fleet, visit):
    console = visit(fleet, client_id=None, may_fail=True)
    for text, reason in [
        ("hunter2", "not a token"),
        (token(), "--reusable"),
        (token(reusable=True, ttl=-60), "has expired"),
        (token(reusable=True, secret="another-secret-" * 3), "signature does not match"),
        (token(reusable=True, sandbox_id="sbx_1"), "one sandbox only"),
    ]:
        console.sign_in(text)
        expect(console["#sign-in-error"]).to_contain_text(reason)
        expect(console["#app"]).to_be_hidden()
    console.sign_in(f" Bearer {token(reusable=True)} ")
    expect(console["#app"]).to_be_visible()
    console.page.reload()
    expect(console["#identity"]).to_have_text("alice")
    assert console.page.context.storage_state() == {"cookies": [], "origins": []}
    console.button("Sign out").click()
    expect(console["#token"]).to_be_focused()
    assert console.page.evaluate("sessionStorage.length") == 0


def test_an_operator_sees_pools_and_drains_a_worker_and_is_told_of_a_silent_one(make_cluster, visit):
    cluster = make_cluster(config=POOLS)
    worker = cluster.add_worker(hostname="rack-1", cpu_cores=4, max_warm_guests=2)
    console = visit(cluster, admin=True, may_fail=True)
    expect(console["#pools tbody tr"].first).to_contain_text("1 / 1")
    expect(console["#pools .failure"]).to_contain_text("rack-1: the warmup script exited with 1")
    expect(console["#workers [data-label=Cores]"]).to_contain_text("/ 4")
    for label, state in (("Drain rack-1", "draining"), ("Resume rack-1", "ready")):
        console.button(label).click()
        expect(console["#workers .badge"]).to_have_text(state)
        assert cluster.report(worker)["state"] == state
    worker.stop()
    expect(console["#workers .badge"]).to_have_text("unavailable")
    expect(console["#sandboxes-notice"]).to_contain_text("may be missing: rack-1")
    cluster.controller.stop()
    expect(console["#offline"]).to_contain_text("does not answer")


def test_the_page_needs_no_token_and_can_neither_be_framed_nor_run_foreign_script(fleet):
    page = httpx.get(f"{fleet.url}/console/", follow_redirects=True, trust_env=False, timeout=60)
    assert (page.status_code, page.url.path) == (200, "/console")
    policy = dict(rule.split(" ", 1) for rule in page.headers["content-security-policy"].split("; "))
    assert policy["default-src"] == policy["frame-ancestors"] == "'none'"
    assert policy["script-src"] == policy["style-src"] == "'self'"
    assert fleet.api("GET", "/console", headers={"if-none-match": page.headers["etag"]}).status_code == 304
    assert fleet.api("GET", "/console/__init__.py").status_code == 404


def test_a_preview_and_the_network_policy(create, visit, fleet):
    box = create()
    console = visit(fleet, box)
    console.button("Change policy").click()
    console["#policy"].fill("one.example, *.two.example")
    console.button("Apply").click()
    expect(console["#facts [data-key=Network] dd"]).to_have_text("one.example, *.two.example")
    box.run("getent ahostsv4 three.example")
    console.button("New preview").click()
    console.button("Make address").click()
    expect(console["#reach li"]).to_have_text(
        [re.compile("Preview of port 8000"), re.compile("Refused three.example")]
    )
    [preview] = box.ok("GET", "/previews")["previews"]
    expect(console["#reach a"]).to_have_attribute("href", preview["url"])
    console.button("Revoke").click()
    expect(console["#reach a"]).to_have_count(0)


def test_a_sandbox_is_saved_and_started_again_with_a_volume(fleet, visit):
    api = fleet.api_for("saver")
    with api.create() as box:
        box.sh("echo saved >mark")
        console = visit(fleet, box, "saver", may_fail=True)
        console.button("Save").click()
        console["#save-dialog input"].fill("env")
        console.button("Save image").click()
        console.button("New volume").click()
        console["#volume-dialog [name=name]"].fill("data")
        console.button("Create", "#volume-dialog").click()
        expect(console["#volumes"]).to_contain_text("10 GiB")
        console.page.set_viewport_size({"width": 360, "height": 700})
        expect(console["#images"]).to_contain_text("saved:env")
        for panel in ("#images", "#volumes"):
            assert console[panel].evaluate("(list) => list.scrollWidth <= list.clientWidth")
        console.button("Start", "#images").click()
        console["#create-dialog [name=volumes]"].fill("data:/my data:ro")
        console.button("Create", "#create-dialog").click()
        expect(console["#facts"]).to_contain_text("data at /my data, read-only")
        console.run("cat mark")
        expect(console["#output"]).to_contain_text("saved")
    console.button("Remove", "#volumes").click()
    console.button("Remove", "#remove-dialog").click()
    expect(console["#remove-dialog .notice"]).to_contain_text("delete those first")
    console.button("Cancel", "#remove-dialog").click()
    console.button("Remove", "#images").click()
    console.button("Remove", "#remove-dialog").click()
    expect(console["#images"]).to_contain_text("No saved images")
    assert api.ok("GET", "/images") == {"images": []}
