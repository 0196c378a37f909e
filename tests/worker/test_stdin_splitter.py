import base64
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from traforetto.common.api.errors import ApiError
from traforetto.worker.routes.stdin_splitter import StdinSplitter

pytestmark = pytest.mark.quick


TRICKY = st.lists(
    st.sampled_from(["\\", '"', '"stdin":"', "{", "]", ",", "é", "\U00020000", "\n", "x" * 100])
).map("".join)
SPELLINGS = [
    lambda text: text,
    lambda text: text.replace("/", "\\/"),
    lambda text: text.replace("+", "\\u002B"),
    lambda text: text.rstrip("="),
    lambda text: "\\r\\n".join(text[start : start + 7] for start in range(0, len(text), 7)),
]


def split(body, step):
    stdin = bytearray()
    splitter = StdinSplitter(stdin.extend)
    for start in range(0, len(body), step):
        splitter.feed(body[start : start + step])
    return json.loads(splitter.finish()), stdin


@given(
    TRICKY,
    TRICKY,
    st.binary(max_size=900),
    st.sampled_from(SPELLINGS),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32-be"]),
    st.sampled_from([None, 2]),
    st.integers(4, 400),
)
def test_it_agrees_with_a_parser_wherever_the_pieces_are_cut(
    before, after, data, spell, encoding, indent, step
):
    fields = {"command": [before, "stdin"], "env": {"stdin": "aGk="}, "stdin": "", "workdir": after}
    text = json.dumps(fields | {"stdin": "@@"}, indent=indent, ensure_ascii=indent is None)
    body = text.replace("@@", spell(base64.b64encode(data).decode())).encode(encoding)
    assert split(body, step) == (fields, data)


@pytest.mark.parametrize(
    "stdin", ["a", "aGk=aGk=", "aGk=" + " " * 600 + "aGk=", "é", "a\\u00e9", "a\\x", "!!!!"]
)
def test_what_is_not_base64_is_refused_by_name(stdin):
    with pytest.raises(ApiError, match="stdin: must be standard base64"):
        split(f'{{"stdin": "{stdin}"}}'.encode(), 100)
