"""Saved images on one worker."""

import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from tests.harness.api import error_of
from tests.harness.tools import in_guest, need_root
from tests.harness.waiting import eventually
from tests.storage.conftest import SMALL
from tests.storage.trees import CHANGE, DESCRIBE, pinned, python, save
from traforetto.worker.capabilities import MAX_LAYERS


def layers_on(worker):
    return list(worker.state_dir.glob("container/saved/*"))


def output_of(api, image, command="cat /tmp/mark", **options):
    with api.create(image=image, **options) as box:
        return box.sh(command)


def saved_mark(api, name, mark, **options):
    with api.create(**options) as box:
        box.sh(f"echo {mark} >/tmp/mark")
        return save(box, name)


def test_an_image_has_every_kind_of_change_and_so_has_an_image_of_it(any_fleet, scheme):
    in_guest("python3", "python3")
    with any_fleet.api.create(env={"SECRET": "hush"}) as source:
        python(source, CHANGE, scheme)
        wanted, running = python(source, DESCRIBE, scheme), source.start("sleep 1; echo ran on")
        answer = source("POST", "/snapshots", json={"name": "env"})
        assert source.finish(running).text == "ran on"
    image = answer.json()
    assert (answer.status_code, image["image"], image["base"]) == (201, "saved:env", "host")
    assert image["digest"].startswith("sha256:") and 0 < image["size_bytes"] < 50 << 20
    assert "'/etc/hostname' absent" in wanted and any("user.note" in line for line in wanted)
    with any_fleet.api.create(image="saved:env") as box:
        assert box.created["image"] == "saved:env"
        assert python(box, DESCRIBE, scheme) == wanted
        assert box.sh("echo ${SECRET-unset} $HOME $PWD") == "unset /home/sandbox /home/sandbox"
        python(
            box,
            "import os; os.system('mv /opt/t/ssl /opt/t/again; rm /opt/t/again/certs/a* /opt/t/fifo')",
            scheme,
        )
        wanted = python(box, DESCRIBE, scheme)
        save(box, "second")
    with any_fleet.api.create(image="saved:second") as box:
        assert python(box, DESCRIBE, scheme) == wanted


def test_an_image_of_an_oci_image_keeps_its_config_and_its_deletions(any_fleet):
    with any_fleet.api.create(image=SMALL) as box:
        box.sh("cd /base; rm gone; mv tree moved; rm -r emptied; mkdir emptied; chmod 700 /base")
        assert save(box, "small")["config"]["cmd"] == ["echo", "base"]
    listing = output_of(any_fleet.api, "saved:small", "echo $FROM_BASE; stat -c %a /base; find /base | sort")
    names = ["", "/emptied", "/kept", "/moved", "/moved/a", "/moved/sub", "/moved/sub/b"]
    assert listing.split() == ["yes", "700", *(f"/base{name}" for name in names)]


def test_a_name_moves_at_once_and_a_digest_pins_a_version(fleet):
    api = fleet.api_for("versions")
    first, second = saved_mark(api, "app", "one"), saved_mark(api, "app", "two")
    assert [output_of(api, image) for image in ("saved:app", pinned(first))] == ["two", "one"]
    listed = api.ok("GET", "/images")["images"]
    assert [(one["digest"], one["latest"]) for one in listed] == [
        (second["digest"], True),
        (first["digest"], False),
    ]
    assert api.ok("GET", "/images/app") == api.ok("GET", "/images/saved:app") == second
    assert api.ok("GET", f"/images/app@{first['digest']}") == first | {"latest": False}

    api.ok("DELETE", f"/images/{pinned(first)}")
    assert error_of(api("POST", "/sandboxes", json={"image": pinned(first)})) == (400, "image_unavailable")
    assert output_of(api, "saved:app") == "two"
    api.ok("DELETE", "/images/app")
    assert api.ok("GET", "/images") == {"images": []}
    assert (
        error_of(api("DELETE", "/images/app"))
        == error_of(api("GET", "/images/app"))
        == (404, "image_not_found")
    )


def test_another_client_can_neither_see_nor_start_nor_delete_it(fleet):
    owner, other = fleet.api_for("owner"), fleet.api_for("other")
    image = saved_mark(owner, "mine", "owner")
    assert other.ok("GET", "/images") == {"images": []}
    for name in ("saved:mine", pinned(image)):
        assert error_of(other("POST", "/sandboxes", json={"image": name})) == (400, "image_unavailable")
        assert (
            other("GET", f"/images/{name}").status_code
            == other("DELETE", f"/images/{name}").status_code
            == 404
        )
    saved_mark(other, "mine", "other")
    assert [output_of(api, "saved:mine") for api in (owner, other)] == ["owner", "other"]
    assert "mine" not in owner("GET", f"{fleet.workers[0].url}/metrics").text


def test_it_gets_warm_for_its_client_alone_and_the_pool_follows_its_name(make_cluster):
    cluster = make_cluster()
    cluster.add_worker(max_warm_guests=4)
    alice, bob = cluster.api, cluster.api_for("bob")
    saved_mark(bob, "env", "bob")
    first = saved_mark(alice, "env", "first")
    output_of(alice, "saved:env")
    eventually(lambda: cluster.warm(image=pinned(first)))
    with bob.create(image="saved:env") as box:
        assert (box.created["start_type"], box.sh("cat /tmp/mark")) == ("cold", "bob")
    second = saved_mark(alice, "env", "second")
    eventually(lambda: cluster.warm(image=pinned(second)) and not cluster.warm(image=pinned(first)))
    with alice.create(image="saved:env") as box:
        assert (box.created["start_type"], box.sh("cat /tmp/mark")) == ("warm", "second")
    for api in (alice, bob):
        api.ok("DELETE", "/images/env")
    eventually(lambda: not layers_on(cluster.workers[0]))


def test_deleting_it_harms_no_sandbox_and_frees_its_files_after_the_last(make_cluster):
    cluster = make_cluster()
    worker = cluster.add_worker()
    saved_mark(cluster.api, "env", "here")
    with cluster.api.create(image="saved:env") as box:
        cluster.api.ok("DELETE", "/images/env")
        cluster.restart(worker)
        box.ok("POST", "/restart")
        child = box.ok("POST", "/fork")
        assert (child["image"], box.sh("cat /tmp/mark")) == ("saved:env", "here")
        cluster.api.ok("DELETE", f"/sandboxes/{child['sandbox_id']}")
        save(box, "again")
    assert output_of(cluster.api, "saved:again") == "here"
    cluster.api.ok("DELETE", "/images/again")
    eventually(lambda: not layers_on(worker))


@pytest.mark.parametrize("move", ["hibernate", "stop"])
def test_a_resting_sandbox_is_saved_and_stays_at_rest(fleet, move):
    with fleet.api.create() as box:
        box.sh(f"echo {move} >/tmp/mark")
        state = box.ok("POST", f"/{move}")["state"]
        save(box, move)
        assert box.state == state
    assert output_of(fleet.api, f"saved:{move}") == move


def test_it_outlasts_both_services_and_is_never_collected_with_its_base(make_cluster, archives):
    cluster = make_cluster()
    worker = cluster.add_worker(container_archive_dir=archives, container_image_keep_seconds=1, disk_mib=64)
    image = saved_mark(cluster.api, "env", "kept", image=SMALL)
    cluster.restart(worker)
    cluster.restart(cluster.controller)
    cluster.wait_until_settled()
    eventually(lambda: worker.logs("image_collected"))  # that is `host`
    assert output_of(cluster.api, "saved:env", "cat /tmp/mark /base/kept").split() == ["kept", "kept"]
    assert cluster.api.ok("GET", "/images/env") == image


def test_a_long_line_of_images_is_merged_and_loses_nothing(fleet):
    api, image = fleet.api_for("line"), SMALL
    for number in range(MAX_LAYERS + 3):
        with api.create(image=image) as box:
            box.sh(f"mkdir -p /n; touch /n/{number} /n/x{number}; rm -f /n/x{number - 1}")
            box.sh({5: "rm /base/gone", 6: "rm -r /base/tree; mkdir /base/tree"}.get(number, "true"))
            image = save(box, "line")["image"]
    assert set(output_of(api, image, "ls /n").split()) == {*map(str, range(number + 1)), f"x{number}"}
    assert output_of(api, image, "ls /base /base/tree").split() == [
        "/base:",
        "emptied",
        "kept",
        "tree",
        "/base/tree:",
    ]


def test_creates_go_to_the_worker_that_has_the_newest(make_cluster):
    cluster = make_cluster()
    homes = cluster.add_workers(2)
    boxes = [cluster.create_on(worker) for worker in homes]
    for number, box in enumerate(boxes):
        box.sh(f"echo {number} >/tmp/mark")
        save(box, "env")
        assert [output_of(cluster.api, "saved:env") for _ in range(3)] == [str(number)] * 3
    homes[1].stop()
    assert error_of(cluster.api("DELETE", "/images/env")) == (503, "worker_unavailable")
    cluster.wait_until_registered(homes[1].start())
    assert output_of(cluster.api, "saved:env") == "1"
    cluster.api.ok("DELETE", "/images/env")
    eventually(lambda: not any(map(layers_on, homes)))


def test_images_count_towards_the_quota_and_the_disk(make_cluster):
    cluster = make_cluster(config='[[quota]]\nclient_id = "alice"\nmax_storage_mib = 25\n')
    worker = cluster.add_worker(disk_mib=140)
    cluster.wait_until_settled()
    with ExitStack() as stack, ThreadPoolExecutor() as pool:
        boxes = [stack.enter_context(cluster.api.create()) for _ in range(4)]
        for box in boxes:
            box.write("big", os.urandom(10 << 20))
        answers = list(
            pool.map(lambda box, name: box("POST", "/snapshots", json={"name": name}), boxes, "abcd")
        )
        assert sorted(answer.status_code for answer in answers) == [201, 201, 429, 429]
        unchanged = next(box for box, answer in zip(boxes, answers, strict=True) if answer.is_success)
        save(unchanged, "again")  # which adds next to nothing
        assert error_of(cluster.api("POST", "/volumes", json={"name": "v", "size_mib": 6})) == (
            429,
            "quota_exceeded",
        )
    eventually(lambda: 20 <= cluster.report(worker)["disk_mib_used"] < 30)
    with cluster.api_for("greedy").create() as box:
        answers = []
        for name in "abcde":
            box.sh("head -c 21M /dev/urandom >big")
            answers.append(box("POST", "/snapshots", json={"name": name}))
        assert (answers[0].status_code, error_of(answers[-1])) == (201, (507, "disk_full"))
    assert output_of(cluster.api_for("neighbour"), "host", "echo room") == "room"


def test_the_images_user_and_command_are_used_only_when_asked_for(fleet):
    need_root("for a guest with several accounts")
    config = {
        "user": "app:staff",
        "entrypoint": ["sh", "-c", "echo $0 $(id -un) $PWD $GREETING"],
        "cmd": ["usual"],
    }
    with fleet.api.create(image=SMALL) as box:
        save(box, "app", config=config | {"workdir": "/tmp", "env": {"GREETING": "hi", "PATH": "/bin"}})

    def log_of(box):
        eventually(lambda: box.ok("GET")["exit_code"] == 0)
        return box("GET", "/logs").text.split("\n")[0]

    with fleet.api.create(image="saved:app") as box:
        assert (box.sh("echo $(id -un) $PWD $GREETING"), box("GET", "/logs").text) == ("root /tmp hi", "")
    with fleet.api.create(image="saved:app", image_command=True) as box:
        assert log_of(box) == "data: usual root /tmp hi"
    with fleet.api.create(image="saved:app", image_command=True, image_user=True, command=["other"]) as box:
        assert log_of(box) == "data: other app /tmp hi"
        box.write("file", b"")
        box.ok("POST", "/restart")
        assert box.sh("echo $(id -u) $(id -g) $(stat -c %u:%g file)") == "1234 50 1234:50"
        assert box.sh("id -u", user="root") == "0"
        child = box.ok("POST", "/fork")
        with type(box)(fleet.api, child) as child:
            assert child.sh("id -un") == "app"
    with fleet.api.create(image=SMALL, image_command=True) as box:
        assert log_of(box) == "data: base"
        save(box, "nobody", config={"user": "missing"})
    assert (
        error_of(fleet.api("POST", "/sandboxes", json={"image": "saved:nobody", "image_user": True}))[1]
        == "invalid_user"
    )
    assert "ENTRYPOINT" in fleet.api("POST", "/sandboxes", json={"image_command": True}).text


@pytest.mark.parametrize(
    "body", [{}, {"name": "a/b"}, {"name": "_x"}, {"name": "nämé"}, {"name": "a", "config": {"workdir": "x"}}]
)
def test_a_bad_request_names_its_field(box, body):
    answer = box("POST", "/snapshots", json=body)
    assert (
        error_of(answer) == (400, "invalid_request")
        and ("workdir" if "config" in body else "name") in answer.text
    )


def test_an_image_may_be_named_for_its_sandbox(fleet):
    with fleet.api.create() as box:
        save(box, box.id)
    assert fleet.api.ok("GET", f"/images/{box.id}")["name"] == box.id
    answer = fleet.api("POST", "/sandboxes", json={"image": f"saved:{box.id}", "virtualization": "qemu"})
    assert error_of(answer) == (400, "unsatisfiable") and "from a container" in answer.text


def test_other_drivers_refuse(open_cluster):
    with open_cluster.api.create(virtualization="process") as box:
        assert error_of(box("POST", "/snapshots", json={"name": "x"})) == (400, "unsupported")
    open_cluster.api("POST", "/volumes", json={"name": "data"})
    answer = open_cluster.api(
        "POST", "/sandboxes", json={"virtualization": "process", "volumes": {"/data": "data"}}
    )
    assert error_of(answer) == (400, "unsatisfiable") and "use container" in answer.text
