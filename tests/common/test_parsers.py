"""Seeded properties of everything that parses what strangers send."""

import base64
import hashlib
import json
from contextlib import suppress

import jwt
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from starlette.requests import HTTPConnection

from tests.harness.api import SECRET, token
from traforetto.common.api import frames
from traforetto.common.api.errors import ApiError
from traforetto.common.api.ids import new_sandbox_id, worker_id_for, worker_id_in
from traforetto.common.api.models import CreateRequest, ExecRequest
from traforetto.common.auth.authenticator import Authenticator
from traforetto.common.auth.callers import Scope
from traforetto.common.auth.replay import ReplayGuard
from traforetto.common.auth.sealing import Handoff
from traforetto.common.auth.tokens import verify_token
from traforetto.common.fairness.rate_limit import RateLimit
from traforetto.common.http.requests import RedirectParams, parse_body
from traforetto.common.settings import ServiceSettings

pytestmark = pytest.mark.quick


KEYS = [SECRET.encode()]
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3),
    max_leaves=5,
)


def status_of(call, *args):
    with pytest.raises(ApiError) as refusal:
        call(*args)
    return refusal.value.status


@given(st.text(min_size=1))
def test_an_id_names_the_md5_of_the_lower_cased_hostname(hostname):
    expected = hashlib.md5(hostname.lower().encode()).hexdigest()
    assert worker_id_in(new_sandbox_id(worker_id_for(hostname))) == expected


@given(st.integers(0, 63), st.text(min_size=1))
def test_an_id_with_anything_put_into_it_is_refused(position, extra):
    good = new_sandbox_id(worker_id_for("w"))
    assert status_of(worker_id_in, good[:position] + extra + good[position:]) == 400


def test_ids_made_together_cannot_be_guessed_from_each_other():
    assert len({new_sandbox_id("0" * 32)[-16:-6] for _ in range(100)}) == 100


@given(st.binary(), st.none() | st.integers(1, 2**40))
def test_output_frames_are_json_that_gives_the_bytes_back(data, watermark):
    frame = json.loads(frames.output_frame("stderr", data, watermark))
    assert (frame["type"], base64.b64decode(frame["data"]), frame.get("watermark")) == (
        "stderr",
        data,
        watermark,
    )


@given(st.binary())
def test_input_frames_give_the_bytes_back_however_the_base64_is_wrapped(data):
    for text in (base64.b64encode(data), base64.encodebytes(data), base64.b64encode(data).rstrip(b"=")):
        assert frames.parse_client_frame(json.dumps({"type": "stdin", "data": text.decode()})).data == data


@given(
    st.sampled_from(["stdin", "resize", "history", "ack", "close", "exit", "stdout"]),
    st.dictionaries(st.sampled_from(["data", "terminal", "watermark"]), JSON),
)
def test_a_frame_is_understood_or_refused_with_a_reason(kind, fields):
    try:
        assert (
            frames.parse_client_frame(json.dumps({"type": kind, **fields})).type
            == kind
            not in ("exit", "stdout")
        )
    except ValueError as error:
        assert str(error).startswith("bad frame: ")


@given(st.sampled_from([CreateRequest, ExecRequest]), st.data())
def test_a_body_is_understood_or_refused_with_400(model, data):
    body = data.draw(st.dictionaries(st.sampled_from(list(model.model_fields)), JSON, max_size=3))
    try:
        assert isinstance(parse_body(json.dumps(body).encode(), model), model)
    except ApiError as error:
        assert error.status == 400


@given(
    st.text() | st.lists(st.binary().map(lambda part: base64.urlsafe_b64encode(part).decode())).map(".".join)
)
def test_text_that_is_no_token_gets_401(text):
    assert status_of(verify_token, text, KEYS, "traforetto", "traforetto") == 401


@given(st.sampled_from(["client_id", "iss", "aud", "exp", "iat", "jti", "admin", "sandbox_id", "nbf"]), JSON)
def test_a_signed_token_with_an_odd_claim_gets_401_or_no_more_rights(claim, value):
    claims = jwt.decode(token(), options={"verify_signature": False}) | {claim: value}
    signed = jwt.api_jws.encode(json.dumps(claims).encode(), SECRET, "HS256")
    try:
        caller = verify_token(signed, KEYS, "traforetto", "traforetto").caller
    except ApiError as error:
        assert error.status == 401
    else:
        assert (caller.client_id, caller.admin) == (claims["client_id"], claims.get("admin") is True)


def test_pyjwt_accepts_what_is_minted():
    claims = jwt.decode(
        token("bob", admin=True), SECRET, ["HS256"], audience="traforetto", issuer="traforetto"
    )
    assert (claims["client_id"], claims["admin"], claims["exp"] - claims["iat"]) == ("bob", True, 300)


@given(st.binary(), st.binary(), st.floats(0, 59.9))
def test_a_handoff_gives_back_the_header_and_the_query(header, query, age):
    split = RedirectParams.split(Handoff(KEYS).append(header, "w", "PUT", b"/p", query, 1000))
    assert split.query_under_handoff == query
    assert Handoff(KEYS).open(split.handoff, "w", "PUT", b"/p", query, 1000 + age).authorization == header


@given(st.integers(0, 50), st.integers(0, 255), st.binary())
def test_a_changed_misdirected_or_late_handoff_gets_401(position, byte, noise):
    sealed = RedirectParams.split(Handoff(KEYS).append(b"Bearer x", "w", "PUT", b"/p", b"", 1000)).handoff
    assume(sealed[position] != byte and bytes([byte]) not in b"+/")
    changed = sealed[:position] + bytes([byte]) + sealed[position + 1 :]
    for keys, text, worker, now in [
        (KEYS, changed, "w", 1000),
        (KEYS, noise, "w", 1000),
        (KEYS, sealed, "other", 1000),
        (KEYS, sealed, "w", 1060),
        ([b"k" * 32], sealed, "w", 1000),
    ]:
        assert status_of(Handoff(keys).open, text, worker, "PUT", b"/p", b"", now) == 401


def test_a_full_replay_cache_refuses_and_forgets_only_what_has_expired():
    guard = ReplayGuard(2)
    assert guard.first_use("alice", b"a", 110, wall=100, monotonic=0) and guard.first_use(
        "alice", b"b", 200, wall=100, monotonic=0
    )
    assert status_of(guard.first_use, "alice", b"c", 200, 109, 9) == 429
    assert not guard.first_use("alice", b"a", 110, wall=109, monotonic=9)
    assert guard.first_use("alice", b"c", 200, wall=111, monotonic=11)
    assert not guard.first_use("alice", b"b", 200, wall=111, monotonic=11)


def test_a_jump_of_the_clock_either_way_revives_no_token():
    guard = ReplayGuard(10)
    guard.first_use("alice", b"a", 110, wall=100, monotonic=0)
    guard.first_use("alice", b"ahead", 9000, wall=5000, monotonic=1)
    assert not guard.first_use("alice", b"a", 110, wall=102, monotonic=2)
    assert not guard.first_use("alice", b"a", 110, wall=50, monotonic=20)


def test_the_rate_limit_allows_a_burst_then_its_rate_for_each_client():
    limit = RateLimit(10)

    def admitted(client, now):
        count = 0
        with suppress(ApiError):
            for _ in range(100):
                limit.admit(client, now)
                count += 1
        return count

    assert [admitted("a", 0), admitted("b", 0), admitted("a", 1), admitted("a", 100)] == [20, 20, 10, 20]


@pytest.mark.parametrize(("address", "allowed"), [("127.0.0.1", True), ("::1", True), ("192.0.2.7", False)])
def test_in_development_mode_only_loopback_may_list_ids(address, allowed):
    auth, connection = (
        Authenticator(ServiceSettings()),
        HTTPConnection({"type": "http", "client": (address, 1)}),
    )
    scopes = auth.caller(connection).scopes
    assert (Scope.LIST in scopes, Scope.OPERATE in scopes, Scope.EXEC in scopes) == (allowed, allowed, True)
