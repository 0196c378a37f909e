import json

import pytest

from traforetto.common.redaction import without_secrets


@pytest.mark.parametrize("spell", [str, repr, json.dumps])
def test_a_secret_is_hidden_however_it_was_quoted(spell):
    secret = "two\nlinés\\"
    assert without_secrets(spell(secret), [secret], "***") == spell("***")


def test_a_secret_inside_another_leaves_none_of_that_and_a_short_one_is_left_alone():
    assert without_secrets("a horse battery", ["horse", "horse battery", "a"], "***") == "a ***"
