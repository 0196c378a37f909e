"""An app's key-value store, `ctx.kv`. A write and the events of its triggers are one transaction."""

import asyncio
import json
import math
import time
from functools import partial
from typing import Annotated, Any, Literal, NamedTuple
from weakref import WeakValueDictionary

import sqlalchemy as sa
from pydantic import Field, StrictFloat, StrictInt
from pydantic_core import from_json

from traforetto.common.api.errors import ApiError, invalid_request
from traforetto.common.api.fields import Number
from traforetto.common.api.models import RequestModel
from traforetto.hub.apps import limits, outbox
from traforetto.hub.apps.admin import function_ids
from traforetto.hub.apps.directory import app_not_found
from traforetto.hub.apps.models import Word, at_most_bytes
from traforetto.hub.database import Database
from traforetto.hub.tables import apps, kv, triggers

_Key = Annotated[str, at_most_bytes(limits.KV_KEY_BYTES)]
_EXACT = 2**53  # JavaScript counts no further


class KvRequest(RequestModel):
    op: Literal["get", "set", "delete", "has", "list", "increment"]
    collection: Word
    key: _Key  # for `list`, the prefix
    ttl_seconds: Annotated[float, Field(gt=0, le=1e10), Number] | None = None
    by: Annotated[StrictInt | StrictFloat, Field(ge=-_EXACT, le=_EXACT)] = 1
    after: _Key | None = None
    limit: Annotated[int, Field(ge=1, le=limits.KV_PAGE), Number] = limits.KV_PAGE


class Cause(NamedTuple):
    run_id: str
    depth: int


class KvStore:
    def __init__(self, database: Database) -> None:
        self._database = database
        self.has_events = asyncio.Event()  # set by a write that adds to the outbox
        self._locks: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()

    async def apply(self, app_id: str, request: KvRequest, value: bytes, cause: Cause) -> bytes:
        """Carry out a function's request, and return JSON, or no bytes for no value."""
        if request.op == "set":
            _check_value(value)
        # One at a time, so that an app never holds more than one of the database's connections.
        async with self._locks.setdefault(app_id, asyncio.Lock()):
            if request.op in ("get", "has", "list"):
                return await self._database.run(partial(_read, app_id, request))
            result, has_events = await self._database.run(partial(_write, app_id, request, value, cause))
        if has_events:
            self.has_events.set()
        return result


def prune_expired(connection: sa.Connection) -> None:
    expired = sa.select(kv.c.app_id).where(kv.c.expires_at <= time.time())
    for app_id in connection.scalars(expired.distinct().order_by(kv.c.app_id).limit(100)).all():
        _add_usage(connection, app_id, 0, 0)
        _drop_expired(connection, app_id)


def _check_value(value: bytes) -> None:
    if len(value) > limits.KV_VALUE_BYTES:
        raise invalid_request(f"value: is over {limits.KV_VALUE_BYTES:,} bytes as JSON")
    try:
        from_json(value, allow_inf_nan=False)
    except ValueError as error:
        raise invalid_request(f"value: is not JSON that can be kept: {error}") from None


def _read(app_id: str, request: KvRequest, connection: sa.Connection) -> bytes:
    key, alive = request.key.encode(), kv.c.expires_at.is_(None) | (kv.c.expires_at > time.time())
    here = (kv.c.app_id == app_id) & (kv.c.collection == request.collection) & alive
    if request.op != "list":
        value = bytes(connection.scalar(sa.select(kv.c.value).where(here, kv.c.key == key)) or b"")
        return value if request.op == "get" else json.dumps(bool(value)).encode()
    has_prefix = (kv.c.key >= key) & (kv.c.key < key + b"\xff")  # no UTF-8 has that byte
    query = sa.select(kv.c.key).where(here, has_prefix)
    if request.after is not None:
        query = query.where(kv.c.key > request.after.encode())
    keys = connection.scalars(query.order_by(kv.c.key).limit(request.limit))
    return json.dumps([one.decode() for one in keys]).encode()


def _write(
    app_id: str, request: KvRequest, value: bytes, cause: Cause, connection: sa.Connection
) -> tuple[bytes, bool]:
    _add_usage(connection, app_id, 0, 0)  # which locks the app's row against other hubs
    key, now = request.key.encode(), time.time()
    this = {"app_id": app_id, "collection": request.collection, "key": key}
    old = connection.execute(sa.select(kv.c.value, kv.c.expires_at).filter_by(**this)).first()
    live = old if old is not None and (old.expires_at is None or old.expires_at > now) else None
    result, expires_at = b"", request.ttl_seconds and now + request.ttl_seconds
    if request.op == "delete":
        result, value = json.dumps(live is not None).encode(), b""
    elif request.op == "increment":
        result = value = _sum(from_json(live.value) if live else 0, request.by)
        expires_at = live.expires_at if live else None
    if old is not None:
        connection.execute(kv.delete().filter_by(**this))
    if value:
        connection.execute(kv.insert().values(**this, value=value, expires_at=expires_at))
    keys = bool(value) - (old is not None)
    size = keys * len(key) + len(value) - (len(old.value) if old else 0)
    _add_usage(connection, app_id, keys, size)
    if (keys > 0 or size > 0) and _is_over(connection, app_id):
        _drop_expired(connection, app_id)
        if _is_over(connection, app_id):
            message = f"an app can keep {limits.KV_KEYS:,} keys and {limits.KV_BYTES:,} bytes; delete some"
            raise ApiError("quota_exceeded", message)
    return result, bool(value or live) and _add_events(connection, app_id, request, value, cause)


def _sum(old: Any, by: float) -> bytes:
    if type(old) not in (int, float):
        raise invalid_request("increment: the key's value is not a number")
    if abs(old) > _EXACT or not math.isfinite(total := old + by) or abs(total) > _EXACT:
        raise invalid_request("increment: the sum would pass 2**53")
    return json.dumps(total).encode()


def _add_events(
    connection: sa.Connection, app_id: str, request: KvRequest, value: bytes, cause: Cause
) -> bool:
    of_app = sa.select(triggers.c.trigger_id).where(triggers.c.function_id.in_(function_ids(app_id)))
    if not (trigger_ids := connection.scalars(of_app.filter_by(collection=request.collection)).all()):
        return False
    if outbox.is_full(connection, app_id):
        limit = f"{limits.WAITING_EVENTS:,} events or {limits.WAITING_EVENT_BYTES:,} bytes"
        message = f"this app's waiting events have reached {limit}; write more slowly, or mend its triggers"
        raise ApiError("quota_exceeded", message)
    op, new = ("set", from_json(value)) if value else ("delete", None)
    event: dict[str, Any] = {"type": "kv", "op": op, "collection": request.collection, "key": request.key}
    event |= {"value": new, "parent_run_id": cause.run_id}
    for trigger_id in trigger_ids:
        outbox.add(connection, app_id, trigger_id, event, cause.depth + 1)
    return True


def _add_usage(connection: sa.Connection, app_id: str, keys: int, size: int) -> None:
    usage = {"kv_keys": apps.c.kv_keys + keys, "kv_bytes": apps.c.kv_bytes + size}
    if not connection.execute(apps.update().filter_by(app_id=app_id).values(usage)).rowcount:
        raise app_not_found()


def _is_over(connection: sa.Connection, app_id: str) -> bool:
    keys, size = connection.execute(sa.select(apps.c.kv_keys, apps.c.kv_bytes).filter_by(app_id=app_id)).one()
    return bool(keys > limits.KV_KEYS or size > limits.KV_BYTES)


def _drop_expired(connection: sa.Connection, app_id: str) -> None:
    expired = (kv.c.app_id == app_id) & (kv.c.expires_at <= time.time())
    total = sa.func.sum(sa.func.length(kv.c.key) + sa.func.length(kv.c.value))
    keys, size = connection.execute(sa.select(sa.func.count(), total).where(expired)).one()
    connection.execute(kv.delete().where(expired))
    _add_usage(connection, app_id, -keys, -int(size or 0))
