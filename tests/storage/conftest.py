import shutil
import tempfile
from pathlib import Path

import pytest

from tests.harness.cluster import Cluster
from tests.harness.registry import Registry
from tests.harness.tools import need, need_root
from tests.worker.drivers.container.image_building import build, entry, write_archive
from tests.worker.drivers.container.other_user import worker_options

ACCOUNTS = (
    entry("etc/passwd", b"root:x:0:0::/root:/bin/sh\napp:x:1234:2345::/home/app:/bin/sh\n"),
    entry("etc/group", b"root:x:0:\napps:x:2345:\nstaff:x:50:app\n"),
)
SMALL = "archive:small.tar"


@pytest.fixture(scope="session")
def archives(tmp_path_factory):
    need("skopeo", "skopeo")
    folder = Path(tempfile.mkdtemp(prefix="traforetto-archives-"))
    folder.chmod(0o755)
    files = [
        entry(f"base/{name}", name.encode())
        for name in ("kept", "gone", "tree/a", "tree/sub/b", "emptied/old")
    ]
    write_archive(folder / "small.tar", build(*ACCOUNTS, *files, Env=["FROM_BASE=yes"], Cmd=["echo", "base"]))
    yield folder
    shutil.rmtree(folder)


@pytest.fixture(scope="session")
def as_user():
    """Gives a worker's options for each way in which guests' files can be owned."""
    homes = []

    def options(scheme):
        need_root("to start workers as several users")
        if scheme in ("own", "container_uid"):
            return {"container_uid": 54322} if scheme == "container_uid" else {}
        need("newuidmap", "uidmap")
        homes.append(Path(tempfile.mkdtemp(prefix="traforetto-test-")))
        return worker_options(homes[-1], subordinate_ids=scheme == "subordinate")

    yield options
    for home in homes:
        shutil.rmtree(home)


@pytest.fixture(scope="module", params=["own", "subordinate", "single", "container_uid"])
def scheme(request):
    return request.param


@pytest.fixture(scope="module")
def any_fleet(tmp_path_factory, archives, as_user, scheme):
    with Cluster(tmp_path_factory.mktemp(scheme)) as cluster:
        cluster.add_worker(container_archive_dir=archives, **as_user(scheme))
        yield cluster


@pytest.fixture(scope="module")
def fleet(tmp_path_factory, archives):
    with Cluster(tmp_path_factory.mktemp("storage")) as cluster:
        cluster.add_worker(container_archive_dir=archives)
        yield cluster


@pytest.fixture
def registry(tmp_path):
    with Registry(tmp_path) as running:
        yield running
