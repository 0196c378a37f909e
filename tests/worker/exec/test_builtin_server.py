"""The exec and file contract, on the drivers that use the built-in SSH server."""

import pytest

from tests.contract.execs import ExecContract
from tests.contract.files import FileContract
from tests.contract.short import ShortContract

pytestmark = pytest.mark.quick


class TestContainer(ExecContract, FileContract):
    @pytest.fixture(scope="class")
    @classmethod
    def guest(cls, cluster):
        with cluster.api.create() as box:
            yield box


class TestProcess(ShortContract):
    @pytest.fixture(scope="class")
    @classmethod
    def guest(cls, open_cluster):
        with open_cluster.api.create(virtualization="process") as box:
            yield box
