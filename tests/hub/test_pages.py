"""The hub's pages, in Chromium."""

import re
from contextlib import ExitStack
from urllib.parse import quote

import httpx
import pytest
from playwright.sync_api import expect

from tests.harness.apps import PASSWORD, App, new_account
from tests.harness.browser import MARKUP, Tab, chromium
from tests.harness.gitops import Repository
from tests.harness.hub import Hub

HELLO = 'def handler(ctx):\n    return "one"\n'
DIALOG = "dialog[open]"


class Pages(Tab):
    def __init__(self, browser, hub, place):
        self.hub = hub
        super().__init__(browser, f"{hub.url}/#/{place}", may_fail=True)

    def services(self):
        return [self.hub]

    def sign_in(self, username, password=PASSWORD):
        self["#sign-in [name=username]"].fill(username)
        self["#sign-in [name=password]"].fill(password)
        self.button("Sign in").click()

    def follow(self, name):
        link = self.page.get_by_role("link", name=name, exact=True).first
        link.click()
        expect(link).to_have_attribute("aria-current", "true")

    def answer(self, action, **fields):
        """Fills in the open dialog, and presses its button."""
        for name, value in fields.items():
            field = self[f"{DIALOG} [name={name}]"]
            is_select = field.evaluate("field => field.tagName") == "SELECT"
            (field.select_option if is_select else field.fill)(value)
        self.button(action, DIALOG).click()

    def do(self, opener, action, within="#app", **fields):
        self.button(opener, within).click()
        self.answer(action, **fields)
        expect(self["dialog"]).to_have_count(0)

    def write(self, source):
        self[".cm-content"].press("Control+a")
        self.page.keyboard.insert_text(source)

    def shows_source(self, source):
        expect(self[".cm-line"]).to_have_text(source.split("\n"))

    def shows_version(self, number):
        expect(self["#function .title"]).to_contain_text(f"Version {number},")

    def warns_of_leaving(self):
        return not self.page.evaluate("dispatchEvent(new Event('beforeunload', {cancelable: true}))")


def new_app(hub, **sources):
    app = App([hub])
    app.place = f"apps/{app.slug}"
    for name, source in sources.items():
        app.save(name, source)
    return app


@pytest.fixture(scope="module")
def browser():
    with chromium() as running:
        yield running


@pytest.fixture(scope="module")
def hub(cluster):
    with Hub(cluster, owner_username="olive", owner_password=PASSWORD) as running:
        yield running


@pytest.fixture
def visit(browser, hub):
    with ExitStack() as stack:

        def visit(place="", username="olive", at=hub):
            pages = stack.enter_context(Pages(browser, at, place))
            if username:
                pages.sign_in(username)
                expect(pages["#identity"]).to_contain_text(username)
            return pages

        yield visit


def test_with_no_login_a_newcomer_goes_from_nothing_to_an_address(open_cluster, visit):
    with Hub(open_cluster) as hub:
        pages = visit(username=None, at=hub)
        expect(pages["#identity"]).to_have_text("development mode")
        pages.do("New app", "Create", slug="shop")
        for runtime in ("node", "python"):
            pages.do("New function", "Create", name=f"in-{runtime}", runtime=runtime)
            expect(pages["#function h2"]).to_have_text(f"in-{runtime}")
            pages.button("Run").click()
            expect(pages["[aria-label=Answer]"]).to_have_text(re.compile(r'{"hello": ?"world"}'))
            expect(pages[".result [aria-label=Logs]"]).to_have_text("called")

        pages[".cm-content"].press("Control+a")
        pages.page.keyboard.type("def handler(ctx):\nreturn ctx.request.params")
        pages.page.keyboard.press("Control+s")
        pages.shows_version(2)
        pages.follow("Routes")
        pages.do("New route", "Add", method="GET", path="/hi/:name", function="in-python")
        host = httpx.URL(pages[".app-head a[target]"].get_attribute("href")).netloc.decode()
        assert hub.admin.ok("GET", "/hi/ada", headers={"host": host}) == {"name": "ada"}

        pages.button("Delete app").click()
        pages.answer("Delete", slug="shoe")
        expect(pages[f"{DIALOG} .notice"]).to_have_text("Its name is shop")
        pages.answer("Delete", slug="shop")
        expect(pages["#app"]).to_contain_text("No apps yet")


def test_the_editor_shows_a_refused_line_and_a_save_keeps_the_settings(hub, visit):
    app = new_app(hub)
    settings = {"description": "Greets", "timeout_seconds": 7.5, "network": {"allow": ["example.org"]}}
    app.save("hello", HELLO.replace("\n", "\r\n"), **settings)
    pages = visit(app.place)
    keyword, string = (pages[".cm-line span"].get_by_text(word) for word in ("return", '"one"'))
    colour = "node => getComputedStyle(node).color"
    assert len({part.evaluate(colour) for part in (keyword, string, pages[".cm-content"])}) == 3
    expect(pages[".cm-lineNumbers .cm-gutterElement:visible"]).to_have_text(["1", "2", "3"])
    pages[".cm-content"].press("Tab")
    assert pages[".cm-line"].first.text_content() == "    def handler(ctx):"
    assert pages.warns_of_leaving()
    pages[".cm-content"].press("Shift+Tab")
    assert not pages.warns_of_leaving()
    pages.page.keyboard.press("Escape")
    pages.page.keyboard.press("Tab")
    expect(pages["#test-tab"]).to_be_focused()

    broken = "def handler(ctx):\n    x = 1\n    return = 2\n"
    pages.write(broken)
    pages.button("Save").click()
    expect(pages[".cm-line.refused"]).to_have_text("return = 2")
    expect(pages["#function > .notice"]).to_contain_text("line 3", ignore_case=True)
    pages.shows_source(broken)
    assert app.ok("GET", "/functions/hello")["version"] == 1

    pages.write(second := HELLO.replace("one", "två"))
    pages.button("Save").click()
    pages.shows_version(2)
    assert not pages.warns_of_leaving()
    pages.do("Settings", "Save", memory_mib="300")
    pages.shows_version(3)
    saved = app.ok("GET", "/functions/hello")
    assert saved == saved | settings | {"source": second, "memory_mib": 300}

    pages.open_tab("Versions")
    pages.do("Roll back", "Roll back", within="#versions-panel tbody tr:nth-child(3)")
    pages.shows_version(4)
    pages.shows_source(HELLO)
    pages.button("New function").click()
    pages.answer("Create", name="hello")
    expect(pages[f"{DIALOG} .notice"]).to_contain_text("already")
    assert app.ok("GET", "/functions/hello")["version"] == 4


def test_unsaved_code_outlasts_other_pages_the_session_and_what_others_do(hub, visit):
    app = new_app(hub, hello=HELLO, other=HELLO)
    pages = visit(app.place)
    pages.write(mine := HELLO.replace("one", "mine"))
    pages.follow("other")
    pages.shows_source(HELLO)
    expect(pages[".list [data-key=hello]"]).to_contain_text("unsaved")
    pages.follow("hello")
    pages.shows_source(mine)
    pages.button("Sign out").click()
    expect(pages[DIALOG]).to_contain_text(f"{app.slug}/hello will be lost")
    pages.answer("Cancel")

    pages.page.context.clear_cookies()
    pages.button("Save").click()
    expect(pages["#sign-in-note"]).to_contain_text("Sign in as olive again")
    pages.sign_in(new_account(hub, "admin"))
    pages.shows_source(HELLO)
    pages.button("Sign out").click()
    pages.sign_in("olive")
    pages.page.get_by_role("link", name=app.slug, exact=True).click()
    pages.shows_source(mine)

    app.save("hello", HELLO.replace("one", "theirs"))
    pages.button("Save").click()
    expect(pages[DIALOG]).to_contain_text("saved version 2 after you began")
    pages.answer("Cancel")
    app.ok("DELETE", "/functions/hello")
    pages.follow("other")
    pages.follow("hello")
    pages.do("Save", "Save")
    assert app.ok("GET", "/functions/hello")["source"] == mine

    pages.write("lost")
    pages.do("Discard", "Discard")
    pages.shows_source(mine)


def test_hostile_text_stays_text_and_breaks_no_layout(hub, visit):
    hostile = f"{MARKUP}</pre><script>alert(1)</script>{'W' * 120}"
    source = f"""def handler(ctx):
    print({hostile!r})
    if ctx.request.query:
        raise ValueError({hostile!r})
    return {{"statusCode": 200, "headers": {{"content-type": "text/html"}}, "body": {hostile!r}}}
"""
    app, name = new_app(hub), "w" * 64
    app.save(name, source, description=hostile)
    pages = visit(app.place)
    pages.page.set_viewport_size({"width": 380, "height": 800})

    def shows(place):
        expect(pages[place].first).to_contain_text(hostile)
        expect(pages["#planted, img[src=x], body script"]).to_have_count(0)
        overflows = "[...document.querySelectorAll('html, .panel, dialog')].filter(e => e.scrollWidth > e.clientWidth)"
        assert pages.page.evaluate(f"{overflows}.map(e => e.outerHTML.slice(0, 80))") == []

    pages.button("Run").click()
    for place in (".list", ".cm-content", "[aria-label=Answer]", ".result [aria-label=Logs]"):
        shows(place)
    pages["[name=query]"].fill("crash=1")
    pages.button("Run").click()
    shows(".result .failed")
    pages.open_tab("Runs")
    pages[".run summary"].first.click()
    shows(".run[open] .failed")
    pages.open_tab("Versions")
    pages.button("View").click()
    shows(DIALOG)
    pages.answer("Close")
    pages.button("Settings").click()
    expect(pages["[name=description]"]).to_have_value(hostile)
    pages.answer("Cancel")

    pages.follow("Keys and password")
    pages.button("New key").click()
    pages.answer("Create", name=hostile)
    pages.answer("Close")
    shows("[aria-label='API keys']")
    pages.button("Revoke", "#app").click()
    shows(DIALOG)
    pages.answer("Revoke")
    pages.page.goto(f"{hub.url}/ui#/{app.place}/{quote(hostile, safe='')}")
    shows(".empty")


def test_a_functions_answer_cannot_act_on_the_readers_session_and_runs_are_paged(hub, visit):
    source = """def handler(ctx):
    status = int(ctx.request.query["status"])
    print("call", ctx.request.query.get("n"))
    headers = {"location": "/api/sessions/current", "set-cookie": "planted=1", "clear-site-data": '"cookies"'}
    return {"statusCode": status, "headers": headers, "body": ctx.request.body or b"\\xff"}
"""
    app = new_app(hub, echo=source)
    pages = visit(app.place)
    cookies = pages.page.context.cookies()

    def call(status, body=""):
        pages["[name=query]"].fill(f"status={status}")
        pages["[name=body]"].fill(body)
        pages.button("Run").click()

    call(401, '{"a": 1}')
    expect(pages[".result .badge"]).to_have_text("401")
    expect(pages["[aria-label=Answer]"]).to_have_text(re.compile(r'{"a": ?1}'))
    call(307)
    expect(pages[".result"]).to_contain_text("location: /api/sessions/current")
    call(200)
    expect(pages["[aria-label=Answer]"]).to_have_text("It is not UTF-8 text.")
    assert pages.page.context.cookies() == cookies
    assert not [url for url in pages.urls if "sessions/current" in url]

    for number in range(20):
        app.ok("POST", f"/functions/echo/invoke?status=200&n={number}", json=[1])
    pages.open_tab("Runs")
    newest = [f"call {number}" for number in reversed(range(20))]
    expect(pages[".run pre"]).to_have_text(newest)
    pages.button("Older").click()
    expect(pages[".run .badge"]).to_contain_text(["200", "307", "401"])
    expect(pages.button("Older")).to_have_count(0)
    pages.button("Newer").click()
    expect(pages[".run pre"]).to_have_text(newest)


def test_each_part_of_an_app_is_added_and_removed(hub, visit):
    app, member = new_app(hub, hello=HELLO), new_account(hub)
    pages = visit(app.place)
    schedule = {"cron": "0 9 1 1 *", "timezone": "Europe/Rome"}
    for part, opener, action, fields, remover in (
        ("routes", "New route", "Add", {"method": "PUT", "path": "/files/*"}, "Delete"),
        ("hosts", "Claim a host", "Claim", {"host": "{tenant}.example.org"}, "Release"),
        ("triggers", "New trigger", "Add", schedule, "Delete"),
        ("triggers", "New trigger", "Add", {"kind": "collection", "collection": "visits"}, "Delete"),
        ("secrets", "New secret", "Save", {"name": "TOKEN", "value": "hunter2"}, "Delete"),
        ("members", "Add a member", "Save", {"username": member, "role": "editor"}, "Remove"),
    ):
        pages.follow(part.title())
        pages.do(opener, action, **fields)
        stored = {name: value for name, value in fields.items() if name not in ("kind", "value")}
        assert any(one == one | stored for one in app.ok("GET", f"/{part}")[part])
        for value in stored.values():
            expect(pages["tbody"]).to_contain_text(value)
        assert "hunter2" not in pages.page.content()
        pages.do(remover, remover, within="tbody")
        expect(pages["#app"]).to_contain_text(f"No {part} yet")

    pages.follow("Functions")
    pages.do("Delete", "Delete", within="#function")
    expect(pages["#function"]).to_contain_text("No functions yet")


def test_each_role_is_offered_only_what_it_may_do(hub, visit):
    app, other, member = new_app(hub, hello=HELLO), new_app(hub), new_account(hub)
    app.ok("POST", "/routes", json={"path": "/", "function": "hello"})
    app.ok("PUT", "/secrets/TOKEN", json={"value": "x"})
    app.ok("PUT", f"/members/{member}", json={"role": "viewer"})
    pages = visit(other.place, member)
    expect(pages["#app"]).to_contain_text("cannot be shown")
    expect(pages["#sections a"]).to_have_text(["Apps", "Keys and password"])
    pages.follow("Apps")
    expect(pages["tbody strong"]).to_have_text([app.slug])
    expect(pages["#app button"]).to_have_count(0)
    pages["tbody strong"].click()
    pages.write("changed")
    pages.shows_source(HELLO)

    editor = {"New function", "Settings", "Save", "Run", "New route", "New trigger", "New secret", "Replace"}
    admin = editor | {"Delete app", "Delete", "Claim a host", "Add a member", "Change", "Remove"}
    for role, expected in (("viewer", set()), ("editor", editor), ("app_admin", admin)):
        app.ok("PUT", f"/members/{member}", json={"role": role})
        offered = set()
        for part in ("Routes", "Hosts", "Triggers", "Secrets", "Members", "Functions"):
            pages.follow(part)
            offered.update(pages["#app"].get_by_role("button").all_inner_texts())
        assert offered == expected


def test_an_account_is_made_signs_in_makes_a_key_and_is_deactivated(hub, visit):
    app = new_app(hub)
    owner = visit("accounts")
    owner.do("New account", "Create", username="ada@example.org", password=PASSWORD, role="admin")
    pages = visit("accounts", username=None)
    pages.sign_in("ada@example.org", "wrong password")
    expect(pages["#sign-in-error"]).to_be_visible()
    pages.sign_in("Ada@example.org")
    expect(pages["tr:has-text('olive') td"].first).to_be_visible()
    expect(pages["tr:has-text('olive') button"]).to_have_count(0)

    pages.follow("Keys and password")
    pages.button("New key").click()
    pages[DIALOG].get_by_label("app:write").uncheck()
    pages.answer("Create", name="laptop", app=app.slug)
    key = pages[".once code"].inner_text()
    pages.answer("Close")
    expect(pages["dialog"]).to_have_count(0)
    expect(pages["tbody"]).to_contain_text(app.slug)
    assert key not in pages.page.content()
    holder = {"Authorization": f"Bearer {key}"}
    scopes = hub.admin.ok("GET", f"/api/{app.place}", headers=holder)["scopes"]
    assert "app:invoke" in scopes and "app:write" not in scopes
    pages.do("Revoke", "Revoke")
    assert hub.admin("GET", "/api/me", headers=holder).status_code == 401

    pages.button("Change password").click()
    pages.answer("Change", current_password="not this one", password="battery staple", again="battery staple")
    expect(pages[f"{DIALOG} .notice"]).to_be_visible()
    pages.answer("Change", current_password=PASSWORD)
    pages.answer("Close")
    pages.button("Sign out").click()
    expect(pages["#app"]).to_be_empty()
    pages.page.reload()
    pages.sign_in("ada@example.org", "battery staple")
    expect(pages["#identity"]).to_contain_text("ada@example.org (admin)")

    owner.do("Deactivate", "Deactivate", within="tr:has-text('ada@')")
    pages.page.get_by_role("link", name="Accounts").click()
    expect(pages["#sign-in"]).to_be_visible()
    owner.do("Delete", "Delete", within="tr:has-text('ada@')")
    expect(owner["tbody"]).not_to_contain_text("ada@")


def test_a_repository_is_registered_followed_and_removed(visit, tmp_path):
    repository = Repository(tmp_path / "fleet")
    good = repository.commit('[[sandbox]]\nname = "web"\nimage = "host"\nttl_seconds = 120\n')
    pages = visit("repositories")
    pages.button("Register a repository").click()
    pages.answer(
        "Register", name="fleet", client_id=MARKUP, url=str(tmp_path / "fleet"), secrets="TOKEN=a=b\n"
    )
    secret = pages[".once code"].inner_text()
    pages.answer("Close")
    expect(pages["[data-label='Ready / wanted']"]).to_have_text("1 / 1")
    expect(pages["[data-key=Secrets] dd"]).to_have_text("TOKEN")
    assert secret and secret not in pages.page.content()

    repository.commit(f'[[sandbox]]\nname = "web"\n"{MARKUP}" = 1\n')
    pages.button("Check now").click()
    expect(pages[".repository > .notice"]).to_contain_text(MARKUP)
    expect(pages["[data-key='In effect'] dd"]).to_have_text(good[:8])
    expect(pages["#planted, img[src=x]"]).to_have_count(0)
    repository.commit("")
    pages.button("Check now").click()
    expect(pages[".repository table"]).to_have_count(0)
    pages.do("Remove", "Remove")
    expect(pages["#app"]).to_contain_text("No repositories yet")


def test_the_pages_may_load_and_call_only_the_hub(hub):
    page = hub.admin("GET", "/")
    assert page.url.path == "/ui"
    policy = dict(rule.split(" ", 1) for rule in page.headers["content-security-policy"].split("; "))
    assert set(policy.values()) == {"'none'", "'self'", "'script'"}
    assert (policy["connect-src"], policy["frame-ancestors"]) == ("'self'", "'none'")
    assert hub.admin("GET", "/ui/routes.py").status_code == 404
