from e2b import Sandbox, Template

Template.build(Template().from_base_image().run_cmd("echo built >mark"), "older")
with Sandbox.create("older", metadata={"sdk": "older"}) as box:
    box.files.write("a", "text")
    box.commands.run("ln -s a link")
    assert box.commands.run("cat mark a").stdout == "built\ntext"
    assert {"a", "link"} <= {entry.name for entry in box.files.list("~")}
    cat = box.commands.run("head -1", background=True, stdin=True)
    box.commands.send_stdin(cat.pid, "in\n")
    assert cat.wait().stdout == "in\n"
    box.pause()
    assert box.connect().get_info().metadata == {"sdk": "older"}
    assert box.sandbox_id in [one.sandbox_id for one in Sandbox.list().next_items()]
assert not box.is_running()
print("done")
