import os
import signal
from collections import Counter
from contextlib import ExitStack

import pytest
from hypothesis import settings

pytest.register_assert_rewrite("tests.chaos", "tests.contract", "tests.harness")

from tests.harness.cluster import NO_REGISTRIES, Cluster  # noqa: E402
from tests.harness.tools import REQUIRED  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


# These take too long for every run, even with --all.
ON_REQUEST = (
    "tests/deploy/test_compose.py",
    "tests/deploy/test_systemd.py",
    "tests/worker/drivers/vm/cloud_hypervisor/test_survival.py",
)


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="also run the tests that are not marked quick")
    parser.addoption("--chaos-kills", type=int, default=20, help="how many kills the chaos run makes")
    parser.addoption("--chaos-seed", type=int, default=1, help="the chaos run's seed")
    parser.addoption("--require-tools", action="store_true", help="fail where a missing tool would skip")
    parser.addoption(
        "--real-hypervisor",
        choices=["vetu", "tart", "cloud-hypervisor"],
        help="use this real program, not its stand-in",
    )


def pytest_configure(config):
    os.environ.update(NO_REGISTRIES)
    # A run in a shell's background ignores SIGINT, and so would the commands that tests interrupt.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    # The same goes for SIGQUIT, and under nohup for SIGHUP. A handler is not inherited, as ignoring is.
    for number in (signal.SIGHUP, signal.SIGQUIT):
        if signal.getsignal(number) is signal.SIG_IGN:
            signal.signal(number, lambda *_: None)
    if config.getoption("--require-tools"):
        os.environ[REQUIRED] = "1"


def pytest_collection_modifyitems(config, items):
    """Tests that are asked for by their path run in any case."""
    if config.args == config.getini("testpaths"):
        wanted = [item for item in items if _is_wanted(item, config.getoption("--all"))]
        config.hook.pytest_deselected(items=list(set(items) - set(wanted)))
        # Files are handed out in this order. The quick ones go last, so that no process idles at the end.
        counts = Counter(item.path for item in wanted)
        items[:] = sorted(
            wanted, key=lambda item: (bool(item.get_closest_marker("quick")), -counts[item.path])
        )


def _is_wanted(item, everything):
    return not item.nodeid.startswith(ON_REQUEST) if everything else item.get_closest_marker("quick")


@pytest.fixture
def make_cluster(tmp_path_factory):
    """For tests that need settings of their own, or that kill services."""
    with ExitStack() as stack:
        yield lambda **options: stack.enter_context(Cluster(tmp_path_factory.mktemp("cluster"), **options))


@pytest.fixture(scope="session")
def cluster(tmp_path_factory):
    """Shared, in production mode, with one worker."""
    with Cluster(tmp_path_factory.mktemp("shared"), heartbeat_seconds=2) as shared:
        shared.add_worker(cpu_cores=32, memory_mib=32 * 512, websocket_ping_seconds=0.5)
        shared.wait_until_settled()
        yield shared


@pytest.fixture(scope="session")
def open_cluster(tmp_path_factory):
    """Shared, in development mode, with one worker."""
    with Cluster(tmp_path_factory.mktemp("open"), production=False, heartbeat_seconds=2) as shared:
        shared.add_worker(drivers="container,process")
        shared.wait_until_settled()
        yield shared


@pytest.fixture
def box(cluster):
    with cluster.api.create() as sandbox:
        yield sandbox
