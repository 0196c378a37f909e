"""Drives the console in one tab of a browser."""

import re

from playwright.sync_api import expect

WAIT_MILLISECONDS = 60_000
MARKUP = "<b id=planted>bold</b><img src=x onerror=alert(1)>"
POOLS = f"""
[[pool]]
image = "host"
min_count = 1

[[pool]]
image = "host"
cpu = 2
min_count = 1
warmup_script = "echo '{MARKUP}'; exit 1"
"""


class Console:
    """One tab. On leaving it checks where the tab's requests went, and what it complained of."""

    def __init__(self, browser, cluster, fragment, may_fail):
        self.cluster, self.may_fail = cluster, may_fail
        self.page = page = browser.new_page()
        self.urls, self.complaints = [], []
        page.set_default_timeout(WAIT_MILLISECONDS)
        page.on("request", lambda request: self.urls.append(request.url))
        page.on("websocket", lambda socket: self.urls.append(socket.url.replace("ws", "http", 1)))
        page.on("console", lambda message: message.type == "error" and self.complaints.append(message.text))
        page.on("pageerror", lambda error: self.complaints.append(str(error)))
        page.goto(f"{cluster.url}/console#{fragment}")

    def __enter__(self):
        return self

    def __exit__(self, *failure):
        self.page.close()
        services = tuple(f"{service.url}/" for service in (self.cluster.controller, *self.cluster.workers))
        assert [url for url in self.urls if not url.startswith(services) or "eyJhbGci" in url] == []
        # Chromium itself logs each request that a service refuses.
        excused = "Failed to load resource" if self.may_fail else ()
        assert [text for text in self.complaints if not text.startswith(excused)] == []

    def __getitem__(self, selector):
        return self.page.locator(selector)

    def button(self, name, within="body"):
        return self[within].get_by_role("button", name=name, exact=True)

    def sign_in(self, text):
        self["#token"].fill(text)
        self["#token"].press("Enter")

    def run(self, command):
        self["#command"].fill(command)
        self["#command"].press("Enter")

    def shows_state(self, *states):
        expect(self["#detail-head .badge"]).to_have_text(re.compile("|".join(states)))

    def wait_for_reads(self, ending, count):
        for _ in range(count):
            self.page.wait_for_event("requestfinished", lambda request: request.url.endswith(ending))

    def open_tab(self, name):
        self.page.get_by_role("tab", name=name).click()
