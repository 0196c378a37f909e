"""The routes by which admins make and change accounts, and give them roles in apps."""

import time
from typing import Any

import sqlalchemy as sa
import structlog

from traforetto.common.api.errors import ApiError
from traforetto.common.api.ids import new_id
from traforetto.common.http.gate import Call
from traforetto.hub.accounts import models
from traforetto.hub.accounts.identify import user_of
from traforetto.hub.accounts.passwords import hashed
from traforetto.hub.accounts.permissions import HubScope
from traforetto.hub.apps.addresses import remember_hub_host
from traforetto.hub.context import Hub, HubHandlers
from traforetto.hub.errors import HubError
from traforetto.hub.tables import accounts, api_keys, guesses, lock_changes, members, sessions

log = structlog.get_logger()


class AccountAdmin(HubHandlers):
    async def create_account(self, call: Call, wanted: models.AccountRequest) -> models.Account:
        _check_rank(call, wanted.role)
        row = _new_row(wanted, await self._hub.passwords.hash(wanted.password))

        def insert(connection: sa.Connection) -> None:
            if connection.scalar(accounts.select().filter_by(username=wanted.username)):
                message = f"username: there is an account called {wanted.username!r} already"
                raise HubError("account_exists", message)
            remember_hub_host(connection, user_of(call).request)
            connection.execute(accounts.insert(), row)

        await self._hub.directory.change(None, insert)
        log.info("account_created", username=wanted.username, role=wanted.role, by=user_of(call).who.name)
        return models.Account(**row)

    async def list_accounts(self, call: Call) -> models.AccountList:
        rows = await self._hub.database.rows(accounts.select().order_by(accounts.c.username))
        return models.AccountList(accounts=[models.Account(**row._asdict()) for row in rows])

    async def change_account(self, call: Call, wanted: models.AccountChange) -> models.Account:
        changes = wanted.model_dump(exclude={"password"}, exclude_none=True)
        password_hash = wanted.password and await self._hub.passwords.hash(wanted.password)

        def change(connection: sa.Connection) -> models.Account:
            account = account_called(connection, call.path["username"])
            _check_rank(call, account.role, wanted.role)
            if password_hash:
                set_password(connection, account, password_hash)
            if changes:
                connection.execute(accounts.update().filter_by(account_id=account.account_id), changes)
            if wanted.active is False:
                _end_access(connection, account.account_id)
            _keep_an_owner(connection, account)
            return models.Account(**account._asdict() | changes)

        changed = await self._hub.directory.change(None, change)
        self._hub.keys.forget()
        log.info("account_changed", username=changed.username, **changes, by=user_of(call).who.name)
        return changed

    async def delete_account(self, call: Call) -> None:
        def delete(connection: sa.Connection) -> None:
            account = account_called(connection, call.path["username"])
            _check_rank(call, account.role)
            _end_access(connection, account.account_id)
            connection.execute(accounts.delete().filter_by(account_id=account.account_id))
            _keep_an_owner(connection, account)

        await self._hub.directory.change(None, delete)
        self._hub.keys.forget()
        log.info("account_deleted", username=call.path["username"], by=user_of(call).who.name)

    async def list_members(self, call: Call) -> models.MemberList:
        query = sa.select(accounts.c.username, members.c.role).join(members).order_by(accounts.c.username)
        rows = await self._hub.database.rows(query.where(members.c.app_id == user_of(call).app_id))
        return models.MemberList(members=[models.Member(**row._asdict()) for row in rows])

    async def set_member(self, call: Call, wanted: models.MemberRequest) -> models.Member:
        await self._set_role(call, wanted.role)
        return models.Member(username=call.path["username"].lower(), role=wanted.role)

    async def remove_member(self, call: Call) -> None:
        await self._set_role(call, None)

    async def _set_role(self, call: Call, role: str | None) -> None:
        app_id = user_of(call).app_id

        def replace(connection: sa.Connection) -> None:
            account_id = account_called(connection, call.path["username"]).account_id
            this = members.delete().where(members.c.app_id == app_id, members.c.account_id == account_id)
            if not connection.execute(this).rowcount and role is None:
                raise HubError("not_found", "this account is no member of the app")
            if role is not None:
                connection.execute(members.insert().values(app_id=app_id, account_id=account_id, role=role))

        await self._hub.directory.change(app_id, replace)
        self._hub.keys.forget()
        who = user_of(call).who.name
        log.info("member_changed", app=call.path["app"], username=call.path["username"], role=role, by=who)


async def make_first_owner(hub: Hub, wanted: models.AccountRequest) -> None:
    """Make the owner that the settings name, but only in a hub with no account, so no later change is undone."""

    def insert(connection: sa.Connection) -> bool:
        lock_changes(connection)
        if is_first := connection.scalar(accounts.select().limit(1)) is None:
            connection.execute(accounts.insert(), _new_row(wanted, hashed(wanted.password)))
        return is_first

    if await hub.database.run(insert):
        log.info("account_created", username=wanted.username, role=wanted.role, by="settings")


def account_called(connection: sa.Connection, username: str) -> sa.Row[Any]:
    row = connection.execute(accounts.select().filter_by(username=username.lower())).first()
    if row is None:
        raise HubError("account_not_found", f"there is no account called {username[:128]!r}")
    return row


def set_password(
    connection: sa.Connection, account: sa.Row[Any], password_hash: str, keep: bytes | None = None
) -> None:
    """Store a new password, and end the account's sessions apart from `keep`."""
    account_id = account.account_id
    connection.execute(accounts.update().filter_by(account_id=account_id).values(password_hash=password_hash))
    connection.execute(sessions.delete().filter_by(account_id=account_id).where(sessions.c.digest != keep))
    connection.execute(guesses.delete().where(guesses.c.username == account.username))


def _new_row(wanted: models.AccountRequest, password_hash: str) -> dict[str, Any]:
    made = {"account_id": new_id("acct"), "active": True, "created_at": time.time()}
    return made | {"username": wanted.username, "role": wanted.role, "password_hash": password_hash}


def _check_rank(call: Call, *roles: str | None) -> None:
    if "owner" in roles and HubScope.OWNERS not in call.caller.scopes:
        raise ApiError("forbidden", "only an owner can make or change an owner")


def _keep_an_owner(connection: sa.Connection, changed: sa.Row[Any]) -> None:
    owners = accounts.select().where(accounts.c.role == "owner", accounts.c.active)
    if changed.role == "owner" and changed.active and connection.scalar(owners) is None:
        raise HubError("last_owner", "this is the last owner; make another first")


def _end_access(connection: sa.Connection, account_id: str) -> None:
    for table in (sessions, api_keys):
        connection.execute(table.delete().where(table.c.account_id == account_id))
