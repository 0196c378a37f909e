"""Vite's development server, in Chromium, by a preview."""

import fcntl
import subprocess

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.harness.browser import CHROMIUM_FLAGS
from tests.harness.sdk import client_of
from tests.harness.tools import cache_folder, in_guest, need
from tests.harness.waiting import eventually
from traforetto import Sandbox

VITE = "vite@6.4.1"  # the last that runs on Debian's Node
FILES = {
    "index.html": '<p id="text"></p><script type="module" src="/main.js"></script>',
    "text.js": 'export default "first"',
    "main.js": """import text from "/text.js"
const show = (value) => (document.getElementById("text").textContent = value)
localStorage.loads = Number(localStorage.loads ?? 0) + 1
document.cookie = "kept=yes"
show(text)
import.meta.hot.accept("/text.js", (module) => show(module.default))
""",
}


@pytest.fixture(scope="module")
def packed_vite():
    in_guest("node", "nodejs")
    folder = cache_folder(f"test-{VITE}")
    with (folder / ".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / "vite.tar").exists():
            options = ["--prefix", folder, "--no-audit", "--no-fund", "--ignore-scripts", "--silent"]
            subprocess.run([need("npm", "npm"), "install", *options, VITE], check=True)
            subprocess.run(
                "tar -cf draft node_modules && mv draft vite.tar", shell=True, cwd=folder, check=True
            )
    return folder / "vite.tar"


@pytest.mark.timeout(600)
@pytest.mark.parametrize("domain", [None, "preview.example"])
def test_an_app_loads_keeps_its_storage_and_reloads_hot(make_cluster, packed_vite, domain):
    cluster = make_cluster()
    worker = cluster.new_worker()
    worker.settings["preview_url"] = domain and f"http://*.{domain}:{worker.settings['port']}"
    cluster.wait_until_registered(worker.start())
    flags = [*CHROMIUM_FLAGS, "--host-resolver-rules=MAP *.preview.example 127.0.0.1"]
    with Sandbox.create(client=client_of(cluster), network="none") as box, sync_playwright() as playwright:
        box.files.upload(packed_vite, "vite.tar")
        for name, text in FILES.items():
            box.files.write(name, text)
        box.run("tar -xf vite.tar; node_modules/.bin/vite >/tmp/log 2>&1 &", check=True)
        eventually(lambda: "5173" in box.run("cat /tmp/log").stdout, 120)
        browser = playwright.chromium.launch(executable_path=need("chromium", "chromium"), args=flags)
        page, said = browser.new_page(), []
        page.on("console", lambda message: said.append(message.text))
        page.goto(box.preview(5173).url, timeout=120_000)
        expect(page.locator("#text")).to_have_text("first", timeout=60_000)
        eventually(lambda: page.wait_for_timeout(50) or "[vite] connected." in said)
        box.run("""echo 'export default "second"' > text.js""", check=True)
        expect(page.locator("#text")).to_have_text("second", timeout=60_000)
        state = "[localStorage.loads, document.cookie]"
        assert page.evaluate(state) == ["1", "kept=yes"]
        page.reload()
        expect(page.locator("#text")).to_have_text("second", timeout=60_000)
        assert page.evaluate(state) == ["2", "kept=yes"]
        page.goto(box.preview(5173).url + "text.js")
        assert page.evaluate(state) == [None, ""]
