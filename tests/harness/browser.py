"""Chromium, and one tab of it."""

from contextlib import contextmanager

from playwright.sync_api import expect, sync_playwright

from tests.harness.tools import need

WAIT_MILLISECONDS = 60_000
MARKUP = "<b id=planted>bold</b><img src=x onerror=alert(1)>"
# These keep it from calling out.
CHROMIUM_FLAGS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    "--no-first-run",
    "--no-proxy-server",
]


@contextmanager
def chromium():
    executable = need("chromium", "chromium")
    expect.set_options(timeout=WAIT_MILLISECONDS)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=executable, args=CHROMIUM_FLAGS, timeout=120_000)


class Tab:
    """On leaving it checks that its requests went only to `services()`, and that it complained of nothing."""

    def __init__(self, browser, url, may_fail):
        self.may_fail = may_fail
        self.page = page = browser.new_page()
        self.urls, self.complaints = [], []
        page.set_default_timeout(WAIT_MILLISECONDS)
        page.on("request", lambda request: self.urls.append(request.url))
        page.on("websocket", lambda socket: self.urls.append(socket.url.replace("ws", "http", 1)))
        page.on("console", lambda message: message.type == "error" and self.complaints.append(message.text))
        page.on("pageerror", lambda error: self.complaints.append(str(error)))
        page.goto(url)

    def __enter__(self):
        return self

    def __exit__(self, *failure):
        self.page.close()
        services = tuple(f"{service.url}/" for service in self.services())
        strays = [url for url in self.urls if not url.startswith(services) or "eyJhbGci" in url]
        assert not strays, strays
        # Chromium itself logs each request that a service refuses.
        excused = "Failed to load resource" if self.may_fail else ()
        complaints = [text for text in self.complaints if not text.startswith(excused)]
        assert not complaints, complaints

    def __getitem__(self, selector):
        return self.page.locator(selector)

    def button(self, name, within="body"):
        return self[within].get_by_role("button", name=name, exact=True)

    def open_tab(self, name):
        self.page.get_by_role("tab", name=name).click()
