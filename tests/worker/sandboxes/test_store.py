import sqlite3
from contextlib import closing

import pytest

from traforetto.worker.storage.database import WorkerStore

pytestmark = pytest.mark.quick


async def test_the_last_write_that_was_refused_is_made_at_a_later_flush(tmp_path):
    with closing(WorkerStore(tmp_path)) as store, closing(sqlite3.connect(tmp_path / "worker.db")) as other:

        def run(statement):
            other.execute(statement)
            other.commit()

        run("CREATE TRIGGER broken BEFORE INSERT ON facts BEGIN SELECT RAISE(ABORT, 'no'); END")
        store.write_eventually("key", lambda: store.set_metadata("first", "stored"))
        store.write_eventually("key", lambda: store.set_metadata("second", "stored"))
        await store.flush()
        run("DROP TRIGGER broken")
        await store.flush()
        assert (store.metadata("first", "absent"), store.metadata("second", "absent")) == ("absent", "stored")
