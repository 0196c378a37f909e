import base64
import html
import json
import pprint
import textwrap
from urllib.parse import quote, quote_plus

import pytest

from traforetto.common.telemetry.redaction import without_secrets

pytestmark = pytest.mark.quick


@pytest.mark.parametrize("spell", [str, repr, json.dumps])
def test_a_secret_is_hidden_however_it_was_quoted(spell):
    secret = "two\nlinés\\"
    assert without_secrets(spell(secret), [secret], "***") == spell("***")


def test_a_secret_inside_another_leaves_none_of_that_and_a_short_one_is_left_alone():
    assert without_secrets("a horse battery", ["horse", "horse battery", "a"], "***") == "a ***"


@pytest.mark.parametrize(
    "change",
    [
        str.strip,
        html.escape,
        quote_plus,
        lambda secret: quote(quote(secret)),
        lambda secret: json.dumps(json.dumps(secret)),
        lambda secret: repr(secret.encode()),
        lambda secret: pprint.pformat(secret, width=12),
        lambda secret: textwrap.indent(secret, "  | "),
        lambda secret: secret[:20],
        lambda secret: secret[-20:],
    ],
)
def test_a_secret_is_hidden_when_it_was_trimmed_encoded_wrapped_or_cut(change):
    secret = "Zq9X/v7Kp é&<3Lm5Jt4W\nd8Rn+2Hc6 Yb3F'g5Vn\n"
    shown = without_secrets(f"before {change(secret)} after", [secret], "***")
    assert shown.startswith("before ") and shown.endswith(" after")
    assert not any(piece in shown for piece in ("Zq9X", "v7Kp", "3Lm5", "d8Rn", "2Hc6", "g5Vn"))


@pytest.mark.parametrize("user", ["", "a:", "ab:", "abc:"])
def test_a_secret_is_hidden_in_base64_and_in_hex(user):
    secret = "Zq9Xv7Kp3Lm5Jt4Wd8Rn"
    for encoded in (base64.b64encode((user + secret).encode()).decode(), (user + secret).encode().hex()):
        assert len(without_secrets(encoded, [secret], "")) <= 2 * len(user) + 4


def test_the_password_in_a_url_is_hidden_by_itself_and_other_words_stay():
    secret = "postgresql://app:Zq9Xv7@db.example/shop"
    assert without_secrets("the app's shop refused Zq9Xv7", [secret], "***") == "the app's shop refused ***"
