"""A new release of the SDK must not bring a method that nobody has tried."""

import re
from pathlib import Path

import e2b
import pytest

DOCS = Path(__file__).parents[3] / "docs/e2b.md"
TESTS = "".join(path.read_text() for path in Path(__file__).parent.glob("test_*.py"))


@pytest.mark.parametrize(
    "name", ["Sandbox", "commands", "pty", "files", "git", "Template", "steps", "Volume"]
)
def test_each_public_method_is_in_the_docs_and_in_a_test(sandbox, name):
    parts = {"steps": e2b.Template().from_base_image()}
    kind = getattr(e2b, name) if name[0].isupper() else type(parts.get(name) or getattr(sandbox, name))
    methods = {one for one in dir(kind) if not one.startswith("_") and callable(getattr(kind, one))}
    assert methods and not methods - set(re.findall(r"`(\w+)`", DOCS.read_text()))
    assert not methods - set(re.findall(r'(?:\.|step\(")(\w+)[("]', TESTS))
