"""The exec, file and shell contracts, over vsock into one VM."""

import pytest

from tests.contract.execs import ExecContract
from tests.contract.files import FileContract
from tests.contract.shells import BashContract

pytestmark = pytest.mark.timeout(900)  # the first test may have to build the image


class TestOverVsock(ExecContract, FileContract, BashContract):
    repeats = 5
