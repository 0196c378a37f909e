import random
import re

from playwright.sync_api import expect

from tests.controller.console.tab import MARKUP
from tests.harness.waiting import eventually

# Each name, and how it is shown.
ODD_NAMES = {
    "<img src=x onerror=alert(1)>": "<img src=x onerror=alert(1)>",
    "a#b?c=d&e+f%20": "a#b?c=d&e+f%20",
    'it\'s "$(so)"': 'it\'s "$(so)"',
    "two\nlines": r"two\nlines",
    "photo\u202egnp.sh": r"photo\u202egnp.sh",
    "-rf": "-rf",
    "~": "~",
}


class Files:
    def __init__(self, console):
        self.console = console
        self.names = console["#entries .file-name"]
        console.open_tab("Files")

    def press(self, name):
        self.console.button(name, "#files-panel").click()

    def answer(self, dialog, name):
        self.console[f"#{dialog}-dialog input"].fill(name)
        self.console[f"#{dialog}-dialog input"].press("Enter")

    def upload(self, contents):
        with self.console.page.expect_file_chooser() as chooser:
            self.press("Upload")
        chooser.value.set_files(
            [{"name": name, "mimeType": "text/plain", "buffer": data} for name, data in contents.items()]
        )

    def download(self, shown):
        with self.console.page.expect_download() as download:
            self.press(f"Download {shown}")
        return download.value

    def delete(self, shown):
        self.press(f"Delete {shown}")
        self.console.button("Delete", "#unlink-dialog").click()
        expect(self.console["#unlink-dialog"]).to_be_hidden()

    def views(self, shown, part, text):
        self.press(shown)
        expect(self.console[f"#viewer-{part}"]).to_contain_text(text)
        content = self.console["#viewer-text"].text_content()
        self.console.button("Close", "#viewer").click()
        return content


def test_files_are_listed_viewed_moved_both_ways_renamed_and_deleted(either_cluster, create, visit):
    box = create(either_cluster.api)
    box.write("work/notes.txt", "één\n".encode(), mode="640")
    box.sh("touch -d 2020-06-15T12:00:00Z work/notes.txt")
    console = visit(either_cluster, box)
    files = Files(console)
    files.press("work")
    expect(console["#entries td"]).to_have_text(
        ["notes.txt", "file", "6 B", "640", re.compile("2020"), "DownloadRenameDelete"]
    )
    assert files.views("notes.txt", "text", "één") == "één\n"

    files.press("New folder")
    files.answer("folder", "sub")
    expect(files.names).to_have_text(["sub", "notes.txt"])
    files.press("sub")
    expect(console["#entries"]).to_have_text("This folder is empty")
    data = random.Random(1).randbytes(3_000_000)
    files.upload({"data.bin": data, "empty": b""})
    expect(files.names).to_have_text(["data.bin", "empty"])
    assert (box.read("work/sub/data.bin"), box.read("work/sub/empty")) == (data, b"")
    files.press("Rename data.bin")
    files.answer("rename", "other.bin")
    expect(files.names).to_have_text(["empty", "other.bin"])
    download = files.download("other.bin")
    assert (download.suggested_filename, download.path().read_bytes()) == ("other.bin", data)

    expect(console["#breadcrumb .file-name"]).to_have_text(["work", "sub"])
    files.press("work")
    files.press("Delete notes.txt")
    console.button("Cancel", "#unlink-dialog").click()
    files.delete("sub")
    expect(files.names).to_have_text(["notes.txt"])
    assert box.sh("ls work") == "notes.txt"
    files.press("Root")
    expect(console["#entries [data-key=etc] td"].nth(1)).to_have_text(re.compile("folder|link"))


def test_a_name_is_text_whatever_it_holds(fleet, create, visit):
    box = create()
    for name in ODD_NAMES:
        box.write(f"odd/{name}/{name}", f"{MARKUP} in {name}".encode())
    console = visit(fleet, box)
    files = Files(console)
    files.press("odd")
    for name, shown in ODD_NAMES.items():
        files.press(shown)
        expect(console["#breadcrumb .file-name"]).to_have_text(["odd", shown])
        console.button(shown, "#entries").click()
        expect(console["#viewer-text"]).to_have_text(f"{MARKUP} in {name}")
        expect(console["#planted, img[src=x]"]).to_have_count(0)
        console.button("Close", "#viewer").click()
        files.press(f"Rename {shown}")
        files.answer("rename", f"{shown} 2")
        expect(files.names).to_have_text([f"{shown} 2"])
        assert box.read(f"odd/{name}/{shown} 2") == f"{MARKUP} in {name}".encode()
        files.press("odd")
        files.delete(shown)
    assert box.sh("ls -A odd") == ""


def test_nothing_is_replaced_unasked_and_a_refusal_says_why(fleet, create, visit):
    box = create()
    box.write("work/one", b"1")
    console = visit(fleet, box, may_fail=True)
    files = Files(console)
    files.press("work")
    files.press("Rename one")
    box.write("work/two", b"2")
    for name, reason in (("two", "already has two"), ("a/b", "slash"), ("..", "cannot be")):
        files.answer("rename", name)
        expect(console["#rename-dialog .notice"]).to_contain_text(reason)
    console.button("Cancel", "#rename-dialog").click()
    files.press("New folder")
    files.answer("folder", "one")
    expect(console["#folder-dialog .notice"]).to_have_text("This folder already has one.")
    console.button("Cancel", "#folder-dialog").click()
    files.upload({"two": b"new"})
    console.button("Cancel", "#replace-dialog").click()
    assert box.sh("cat work/*") == "12"
    files.upload({"two": b"new"})
    console.button("Replace", "#replace-dialog").click()
    expect(console["#entries [data-key=two]"]).to_contain_text("3 B")
    assert box.read("work/two") == b"new"

    box.sh("rm -r work")
    files.press("Download one")
    expect(console["#files-error"]).to_contain_text("does not exist")
    files.press("Refresh")
    expect(console["#entries"]).to_contain_text("cannot be listed")
    console.button("Stop").click()
    expect(console["#entries"]).to_have_text("Files need a running sandbox")


def test_a_link_opens_what_it_points_to_and_is_deleted_alone(fleet, create, visit):
    box = create()
    box.write("real/file", b"inside")
    box.sh("ln -s real to-folder; ln -s real/file to-file; ln -s nowhere broken")
    console = visit(fleet, box, may_fail=True)
    files = Files(console)
    assert files.views("to-file", "text", "inside") == "inside"
    files.press("broken")
    expect(console["#files-error"]).to_contain_text("does not exist")
    files.press("to-folder")
    expect(files.names).to_have_text(["file"])
    files.press("Home")
    files.delete("to-folder")
    assert box.sh("test ! -L to-folder && cat real/file") == "inside"


def test_a_large_folder_is_paged_and_of_a_large_file_only_the_start_is_read(fleet, create, visit):
    box = create()
    box.sh("mkdir many; cd many; seq -w 5000 | xargs touch")
    box.sh("yes € | head -c 200000 > long; truncate -s 1G long huge; : > empty")
    console = visit(fleet, box)
    files = Files(console)
    assert files.views("long", "note", "first 128 KiB") == "€\n" * 32768
    assert files.views("huge", "note", "not a text file") == ""
    assert files.views("empty", "note", "is empty") == ""
    # So slow that the download cannot end before it is cancelled.
    slow = {"offline": False, "latency": 0, "downloadThroughput": 2**20, "uploadThroughput": -1}
    devtools = console.page.context.new_cdp_session(console.page)
    devtools.send("Network.enable")
    devtools.send("Network.emulateNetworkConditions", slow)
    files.press("Download huge")
    expect(console["#transfers small"]).to_contain_text("iB")
    console.button("Cancel", "#transfers").click()
    expect(console["#transfers li"]).to_have_count(0)
    expect(console["#files-error"]).to_be_empty()
    eventually(lambda: box.run("grep -qsx cat /proc/[0-9]*/comm").code != 0)

    files.press("many")
    expect(console["#file-pager small"]).to_have_text("5000 entries, page 1 of 50")
    files.press("Next")
    expect(files.names).to_have_text([f"{number:04}" for number in range(101, 201)])
    console["#file-filter"].fill("499")
    expect(files.names).to_have_text([f"{number:04}" for number in range(5001) if "499" in f"{number:04}"])
    console.page.set_viewport_size({"width": 360, "height": 700})
    assert console["#entries"].evaluate("(list) => list.scrollWidth <= list.clientWidth")
    assert console.page.evaluate("document.documentElement.scrollWidth") <= 360
