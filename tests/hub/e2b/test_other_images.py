"""Templates that pull images and install packages, in a small internet."""

import io
import json
import shutil
import zipfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from operator import methodcaller as step

import pytest
from e2b import Sandbox, Template, wait_for_port, wait_for_process, wait_for_url

from tests.harness.cluster import Cluster
from tests.harness.debian import IMAGE, MIRROR_HOST, debian_folder
from tests.harness.internet import Internet
from tests.harness.registry import Registry
from tests.harness.tools import in_guest
from tests.worker.drivers.container.image_building import build, entry, tar_of

pytestmark = pytest.mark.timeout(900)  # the Debian image may have to be built


@pytest.fixture(scope="module")
def internet(tmp_path_factory):
    debian = debian_folder()
    with Internet(tmp_path_factory.mktemp("internet")) as opened:
        for name, address, folder in (
            (MIRROR_HOST, 80, debian / "mirror"),
            ("one.example", 81, opened.folder),
        ):
            opened.name(name, f"11.0.0.{address}")
            opened.serve_folder(f"11.0.0.{address}", folder)
        opened.name("registry-1.docker.io", "11.0.0.82")
        yield opened


@pytest.fixture(scope="module")
def fleet(internet, tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("images")) as cluster:
        settings = {"container_archive_dir": debian_folder(), "container_registries": "http://docker.io"}
        cluster.add_worker(prefix=internet.worker_prefix, **settings)
        yield cluster
    shutil.rmtree(cluster.workers[0].state_dir)


@pytest.fixture(scope="module")
def built(variables):
    """The SDK's threads stay in the network namespace that they began in, so it gets a process of its own."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        yield lambda command, *steps: pool.submit(_output_in_template, command, steps).result()


def _output_in_template(command, steps):
    recipe = Template()
    for take in steps:
        recipe = take(recipe)
    Template.build(recipe, "built")
    with Sandbox.create("built") as box:
        return box.commands.run(command).stdout


def test_each_well_known_image_is_pulled_and_needs_no_bash(built, tmp_path):
    bases = {
        "library/debian:12": step("from_debian_image", "12"),
        "library/ubuntu:24.04": step("from_ubuntu_image", "24.04"),
        "library/fedora:44": step("from_fedora_image", "44"),
        "library/alpine:3": step("from_alpine_image", "3"),
        "library/archlinux:latest": step("from_arch_image"),
        "library/python:3.12": step("from_python_image", "3.12"),
        "library/node:22": step("from_node_image", "22"),
        "oven/bun:1": step("from_bun_image", "1"),
    }
    accounts = entry("etc/passwd", b"root:x:0:0::/root:/bin/sh\n"), entry("etc/group", b"root:x:0:\n")
    with Registry(tmp_path, host="11.0.0.82:80") as registry:
        for name, base in bases.items():
            registry.push(name, build(*accounts, entry("name", name.encode())))
            shown = built("echo $(id -u) $(whoami) $(cat copied)", base, step("run_cmd", "cp /name copied"))
            assert shown == f"1000 user {name}\n"


def test_debians_packages_are_installed_and_a_server_is_waited_for(built):
    shown = built(
        "whoami; sudo whoami; curl -s 127.0.0.1",
        step("from_image", IMAGE),
        step("apt_install", ["nginx-light", "sudo"], no_install_recommends=True, fix_missing=True),
        step("set_start_cmd", "sudo nginx", wait_for_url("http://127.0.0.1")),
    )
    assert shown.startswith("user\nroot\n") and "nginx" in shown


def test_pip_and_npm_install(built, internet):
    for program, package in (("pip", "python3-pip"), ("npm", "npm"), ("ss", "iproute2")):
        in_guest(program, package)
    with zipfile.ZipFile(wheel := io.BytesIO(), "w") as archive:
        archive.writestr("tool.py", "print('by pip')")
        archive.writestr("tool-1.dist-info/METADATA", "Metadata-Version: 2.1\nName: tool\nVersion: 1\n")
        archive.writestr("tool-1.dist-info/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\n")
        archive.writestr("tool-1.dist-info/RECORD", "")
    (internet.folder / "tool-1-py3-none-any.whl").write_bytes(wheel.getvalue())
    manifest = json.dumps({"name": "tool", "version": "1.0.0", "bin": {"tool": "tool"}}).encode()
    program = entry("package/tool", b"#!/bin/sh\necho by npm", mode=0o755)
    (internet.folder / "tool.tar").write_bytes(tar_of(entry("package/package.json", manifest), program))
    quiet = {f"npm_config_{name}": "false" for name in ("audit", "update_notifier")}
    for everyone, ready in ((True, wait_for_port(8000)), (False, wait_for_process("python3"))):
        shown = built(
            f"python3 -m tool; {'' if everyone else 'node_modules/.bin/'}tool",
            step("from_base_image"),
            step("set_envs", {"PIP_NO_INDEX": "1", "npm_config_registry": "http://one.example", **quiet}),
            step("pip_install", "http://one.example/tool-1-py3-none-any.whl", g=everyone),
            step("npm_install", "http://one.example/tool.tar", g=everyone, dev=not everyone),
            step("set_start_cmd", "python3 -m http.server 8000", ready),
        )
        assert shown == "by pip\nby npm\n"
