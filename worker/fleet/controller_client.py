"""Requests to the controller."""

from typing import TypeVar

import httpx
from pydantic import BaseModel
from pydantic_core import from_json

from traforetto.common.api.errors import ApiError, RelayedError
from traforetto.common.auth.authenticator import Authenticator

M = TypeVar("M", bound=BaseModel)


class ControllerClient:
    def __init__(self, url: str, auth: Authenticator, http: httpx.AsyncClient) -> None:
        self.url = url
        self._auth = auth
        self._http = http

    async def post(self, path: str, body: BaseModel, model: type[M], last: M | None = None) -> M:
        """Fields that the answer leaves out are as in `last`."""
        try:
            answer = await self._http.post(
                self.url + path,
                content=body.model_dump_json(exclude_defaults=True),
                headers=self._auth.worker_headers(),
            )
            if last is not None and answer.status_code == httpx.codes.NO_CONTENT:
                return last
            if answer.is_success:
                return model.model_validate((vars(last) if last else {}) | from_json(answer.content))
            if answer.status_code == httpx.codes.REQUEST_ENTITY_TOO_LARGE:  # also from a proxy in between
                raise ApiError("body_too_large", f"{self.url} does not take a report of this size")
            refusal = answer.json()["error"]
            retry_after = 1 if "retry-after" in answer.headers else None
            raise RelayedError(answer.status_code, refusal["code"], refusal["message"], retry_after)
        except httpx.HTTPError as error:
            reason = f"cannot reach the controller at {self.url}: {str(error) or type(error).__name__}"
        except (ValueError, LookupError, TypeError):
            reason = f"{self.url} does not answer like a Traforetto controller"
        raise ApiError("controller_unreachable", reason, retry_after=1)
