"""A program written for the first release's client. It prints where that was imported from."""

import tempfile
from pathlib import Path

import traforetto
from traforetto import Sandbox, errors

print(traforetto.__file__)
with (
    Sandbox.create(tags={"from": "release"}, env={"WORD": "hi"}) as box,
    tempfile.TemporaryDirectory() as scratch,
):
    assert box.run("echo $WORD").stdout == "hi\n"
    assert box.run("wc -c", stdin=bytes(3_000_000)).stdout == "3000000\n"
    cat = box.exec("cat", interactive=True)
    cat.write("streamed")
    cat.close_stdin()
    assert "".join(output.text for output in cat.stream()) == "streamed"

    Path(scratch, "up").mkdir()
    Path(scratch, "up/note").write_text("é")
    box.files.upload(f"{scratch}/up", "folder")
    assert [entry.name for entry in box.files.list("folder")] == ["note"]
    box.files.download("folder", f"{scratch}/down")
    assert Path(scratch, "down/note").read_text() == "é"
    try:
        box.files.read("absent")
        raise AssertionError("a file that is not there was read")
    except errors.PathNotFoundError:
        pass

    box.hibernate()
    assert box.files.read("folder/note") == "é" and box.stats().disk_used_bytes
    with box.fork() as fork:
        assert fork.run("cat folder/note").stdout == "é"
    assert [one.id for one in Sandbox.list(tags={"from": "release"})] == [box.id]
