import hashlib
import random

import pytest

from traforetto.worker.files.checksum import Checksum

pytestmark = pytest.mark.quick


@pytest.mark.parametrize("sizes", [[], [0, 1], [1 << 20], [3 << 20, 1], [70_001] * 100])
async def test_chunks_are_hashed_whole_and_in_order(sizes):
    source, checksum = random.Random(1), Checksum()
    chunks = [source.randbytes(size) for size in sizes]
    for chunk in chunks:
        await checksum.add(chunk)
    assert await checksum.finish() == hashlib.sha256(b"".join(chunks)).hexdigest()
