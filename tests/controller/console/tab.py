"""Drives the console in one tab of a browser."""

import re

from playwright.sync_api import expect

from tests.harness.browser import MARKUP, Tab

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


class Console(Tab):
    def __init__(self, browser, cluster, fragment, may_fail):
        self.cluster = cluster
        super().__init__(browser, f"{cluster.url}/console#{fragment}", may_fail)

    def services(self):
        return (self.cluster.controller, *self.cluster.workers)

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
