"""The worker's HTTP client for the controller: heartbeats, placements and permits to save."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import httpx
from pydantic import BaseModel

from traforetto.common.api.errors import ApiError
from traforetto.common.auth.authenticator import Authenticator
from traforetto.common.protocol import heartbeats
from traforetto.common.protocol.heartbeats import Heartbeat, HeartbeatReply, Versioned, version_mismatch
from traforetto.common.protocol.responses import content_of

M = TypeVar("M", bound=BaseModel)
_PEER = "this worker's controller"


@dataclass(eq=False, repr=False)
class ControllerClient:
    url: str
    _auth: Authenticator
    _http: httpx.AsyncClient

    async def post(self, path: str, body: BaseModel, model: type[M]) -> M:
        return await self._post(path, body, model.model_validate_json)

    async def send_heartbeat(self, report: Heartbeat) -> HeartbeatReply:
        """Send a report and return the reply. Raises `version_mismatch` for a controller of another release."""
        try:
            return await self._post(heartbeats.HEARTBEAT_PATH, report, _parse_reply)
        except ApiError as error:
            if error.code == "invalid_request":  # the report is valid by this release's own model
                raise version_mismatch(_PEER) from error
            raise

    async def _post(self, path: str, body: BaseModel, parse: Callable[[bytes], M]) -> M:
        content, headers = body.model_dump_json(exclude_defaults=True), self._auth.worker_headers()
        try:
            response = await self._http.post(self.url + path, content=content, headers=headers)
            if response.status_code == httpx.codes.REQUEST_ENTITY_TOO_LARGE:  # also from a proxy in between
                raise ApiError("body_too_large", f"{self.url} does not take a report of this size")
            return parse(content_of(response))
        except httpx.HTTPError as error:
            reason = f"cannot reach the controller at {self.url}: {str(error) or type(error).__name__}"
        except ValueError:
            reason = f"{self.url} does not answer like a Traforetto controller"
        raise ApiError("controller_unreachable", reason, retry_after=1)


def _parse_reply(content: bytes) -> HeartbeatReply:
    if Versioned.model_validate_json(content).protocol != heartbeats.PROTOCOL_VERSION:
        raise version_mismatch(_PEER)
    return HeartbeatReply.model_validate_json(content)
