"""Leases on database rows, by which hubs that share a database share out its work.

A row's lease is a column that holds the time at which it ends. A hub claims the row by moving that time ahead, so
the rows of a hub that has died come free by themselves.
"""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import sqlalchemy as sa


class RowLeases(NamedTuple):
    key: sa.Column[str]
    until: sa.Column[float]

    def claim(
        self,
        connection: sa.Connection,
        query: sa.Select[Any],
        seconds: float,
        accept: Callable[[sa.Row[Any]], bool] = lambda row: True,
        **values: Any,
    ) -> list[sa.Row[Any]]:
        """Lease the free rows of `query`, whose first column is the key, starting with the longest free."""
        # PostgreSQL skips the rows that another hub is claiming. In SQLite the transaction itself is the lock.
        free = query.where(self.until <= time.time()).order_by(self.until).with_for_update(skip_locked=True)
        rows = list(filter(accept, connection.execute(free).all()))
        if rows:
            self.extend(connection, self.key.in_([row[0] for row in rows]), seconds, **values)
        return rows

    def extend(
        self, connection: sa.Connection, which: sa.ColumnElement[bool], seconds: float, **values: Any
    ) -> None:
        """Have the leases of these rows end `seconds` from now, and set the other columns in `values`."""
        values[self.until.name] = time.time() + seconds
        connection.execute(self.key.table.update().where(which).values(values))
