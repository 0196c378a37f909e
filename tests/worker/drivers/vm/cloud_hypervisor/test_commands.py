"""The short contract, over vsock into one VM."""

import pytest

from tests.contract.short import ShortContract

pytestmark = pytest.mark.timeout(900)  # the first test may have to build the image


class TestOverVsock(ShortContract):
    pass
