"""An admin may act on any sandbox, but adds nothing to another client's names."""

import pytest

from tests.harness.api import error_of
from tests.storage.test_snapshots import output_of, saved_mark
from tests.storage.trees import save

pytestmark = pytest.mark.quick


def test_an_admin_can_neither_save_nor_fork_into_another_clients_names(fleet):
    api = fleet.api_for("victim")
    saved_mark(api, "env", "own")
    with api.create(name="work") as box:
        for route, name in (("/snapshots", "env"), ("/fork", "work")):
            answer = fleet.admin("POST", box.path + route, json={"name": name})
            assert error_of(answer) == (403, "forbidden") and "'victim'" in answer.text
        assert len(api.ok("GET", "/sandboxes")["sandboxes"]) == 1
    assert output_of(api, "saved:env") == "own"
    with fleet.admin.create() as own:
        save(own, "env")
