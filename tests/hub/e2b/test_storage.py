"""Templates and volumes, on both databases."""

import io
import json

import pytest
from e2b import (
    BuildException,
    NotFoundException,
    Sandbox,
    SandboxException,
    Template,
    TemplateException,
    Volume,
    VolumeException,
    wait_for_file,
)

from tests.harness.hub import Hub
from tests.harness.waiting import eventually


@pytest.fixture(scope="module", params=["sqlite", "postgresql"])
def gateway(request, fleet):
    url = request.getfixturevalue("postgres").new_database() if request.param == "postgresql" else None
    with Hub(fleet, database_url=url) as hub:
        yield hub


def test_a_template_is_built_tagged_started_and_deleted(tmp_path):
    for name in ("src/a.txt", "src/deep/b.txt", "one.cfg", "two.cfg"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(name)
    recipe = (
        Template(file_context_path=tmp_path)
        .from_base_image()
        .set_envs({"PATH": "/app:$PATH", "WHO": "built"})
        .set_workdir("/app")
        .copy("src", "code")
        .copy_items([{"src": "*.cfg", "dest": "/opt/cfg/", "user": "root", "mode": 0o700}])
        .copy("one.cfg", "single")
        .make_dir("made")
        .rename("single", "made/renamed")
        .make_symlink("code", "link")
        .remove("code/a.txt")
        .run_cmd("git init -q /tmp/repo")
        .git_clone("/tmp/repo", "clone")
        .skip_cache()
        .run_cmd("echo $WHO by $(whoami) | tee said", user="root")
        .set_start_cmd("sleep 0.2; touch /tmp/up; sleep 600", wait_for_file("/tmp/up"))
    )
    logs = []
    built = Template.build(
        recipe, "app", tags=["default", "v1"], cpu_count=1, memory_mb=256, on_build_logs=logs.append
    )
    assert "built by root" in [entry.message for entry in logs]
    with Sandbox.create("app:v1") as box:
        shown = box.commands.run(
            "cat said made/renamed; ls link/* -d /tmp/up; echo $WHO; stat -c %U%a /opt/cfg/*"
        )
        assert shown.stdout.split() == [
            "built",
            "by",
            "root",
            "one.cfg/tmp/up",
            "link/deep",
            "built",
            "root700",
            "root700",
        ]
        assert box.get_info().memory_mb == 256
    assert Template.exists("app") and Template.alias_exists("base") and not Template.exists("absent")
    assert Template.assign_tags("app:v1", ["live"]).build_id == built.build_id
    Template.remove_tags("app", ["v1"])
    assert [tag.tag for tag in Template.get_tags("app")] == ["default", "live"]
    with pytest.raises(SandboxException, match="404"):
        Sandbox.create("app:v1")
    assert Template.get_info("app").template_id in [one.template_id for one in Template.list().next_items()]
    assert [one.build_id for one in Template.list_builds("app", tags=["live"]).next_items()] == [
        built.build_id
    ]
    child = Template.build_in_background(
        Template().from_template("app").set_user("guest").run_cmd("true"), "child"
    )
    eventually(lambda: Template.get_build_status(child).status.value == "ready", 60)
    with Sandbox.create("child") as box:
        assert box.commands.run("echo $(whoami) $PWD").stdout == "guest /app\n"
    assert Template.delete("app") and Template.delete("child") and not Template.delete("app")
    with pytest.raises(TemplateException):
        Template.get_info("app")


def test_a_template_with_only_a_ready_command_and_the_options_of_a_build():
    recipe = Template().from_base_image().run_cmd("echo one; echo two").set_ready_cmd("touch /tmp/asked")
    assert json.loads(Template.to_json(recipe))["readyCmd"] == "touch /tmp/asked"
    room = {"max_cpu_count": 2, "max_memory_mb": 1024, "min_free_disk_mb": 1}
    built = Template.build(recipe, alias="ready", skip_cache=True, **room)
    Template.build(Template().from_dockerfile(Template.to_dockerfile(recipe)), "ready:again")
    entries = [entry.message for entry in Template.get_build_status(built).log_entries]
    later = Template.get_build_status(built, logs_offset=entries.index("two")).log_entries
    assert later[0].message == "two"
    (pages := Template.list_builds("ready", statuses=["ready"], limit=1)).next_items()
    [first] = Template.list_builds("ready", next_token=pages.next_token).next_items()
    assert (
        first.build_id == built.build_id
        and not Template.list_builds("ready", statuses=["error"]).next_items()
    )
    with Sandbox.create("ready") as box:
        assert box.files.exists("/tmp/asked")
    assert Template.delete("ready")


def test_a_build_that_fails_says_where(fleet):
    for recipe, cause in [
        (Template().from_dockerfile("FROM host\nRUN echo why; exit 3"), "exit status 3\nwhy"),
        (Template().from_base_image().set_start_cmd("exit 4", "false"), "exit status 4"),
        (Template().from_template("absent"), "absent"),
        (Template().from_image("host", username="a", password="b"), "does not support"),
        (Template().from_aws_registry("host", "id", "secret", "region"), "does not support"),
        (Template().from_gcp_registry("host", {"type": "service_account"}), "does not support"),
        (Template().from_template("mcp-gateway").add_mcp_server("fetch"), "mcp-gateway"),
        (Template().from_template("devcontainer").beta_dev_container_prebuild("."), "devcontainer"),
        (Template().from_template("devcontainer").beta_set_dev_container_start("."), "devcontainer"),
        (Template().from_base_image().bun_install("any"), "bun: command not found"),
    ]:
        with pytest.raises(BuildException, match=cause):
            Template.build(recipe, "broken")
    with pytest.raises(SandboxException, match="404"):
        Sandbox.create("broken")
    assert fleet.api.ok("GET", "/sandboxes?tag=e2b-helper:build")["sandboxes"] == []


def test_a_volume_is_used_with_a_sandbox_and_without(gateway):
    volume = Volume.create("data")
    assert Volume.get_info(volume.volume_id).name in [one.name for one in Volume.list()]
    with pytest.raises(NotFoundException):
        volume.make_dir("/a/b")
    assert volume.make_dir("/a/b", force=True, mode=0o750).mode == 0o750
    assert volume.write_file("/a/é", io.BytesIO(b"abc")).size == 3
    with pytest.raises(VolumeException):
        volume.write_file("/a/é", "other", force=False)
    with Sandbox.create(volume_mounts={"/data": volume}) as box:
        box.commands.run("cd /data; echo d >>a/é; ln -s a link")
        with pytest.raises(VolumeException):
            Volume.destroy(volume.volume_id)
    again = Volume.connect(volume.volume_id)
    assert (
        again.read_file("/../a/é") == b"".join(again.read_file("a/é", format="stream")).decode() == "abcd\n"
    )
    assert [one.path for one in again.list("/", depth=2)] == ["/a", "/a/b", "/a/é", "/link"]
    assert again.get_info("/link").target == "a"
    changed = again.update_metadata("/a/é", uid=1234, gid=5, mode=0o600)
    assert (changed.uid, changed.gid, changed.mode) == (1234, 5, 0o600)
    again.remove("/a")
    assert not again.exists("/a")
    with pytest.raises(NotFoundException):
        again.read_file("/a/é")
    assert not Volume.destroy(volume.volume_id, api_key=gateway.new_key("bob"))
    assert Volume.destroy(volume.volume_id)
