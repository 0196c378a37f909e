"""Reads the response to a request that the controller made of a worker, or a worker of the controller."""

import httpx

from traforetto.common.api.errors import RelayedError


def content_of(response: httpx.Response) -> bytes:
    """The body of a success. Raises the other service's error, or ValueError if the body is not one of ours."""
    if response.is_success:
        return response.content
    retry_after = 1 if "retry-after" in response.headers else None
    match response.json():
        case {"error": {"code": code, "message": message}}:
            raise RelayedError(response.status_code, code, message, retry_after)
    raise ValueError("the body has no error")
