"""The one error that services raise and clients receive."""

from typing import Any


class ApiError(Exception):
    """A refusal with an HTTP status, a stable code and a message that names the fix."""

    def __init__(
        self, status: int, code: str, message: str, *, retry_after: int | None = None, **details: Any
    ) -> None:
        super().__init__(message)
        self.status = status
        self.code = code
        self.message = message
        self.retry_after = retry_after
        self.details = details

    def envelope(self, request_id: str) -> dict[str, Any]:
        error = {"code": self.code, "message": self.message, "request_id": request_id}
        return {"error": error | self.details}


class StartupError(Exception):
    """A reason why a command cannot start, worded for the person who typed it."""


def invalid_request(message: str) -> ApiError:
    return ApiError(400, "invalid_request", message)


def no_capacity(message: str) -> ApiError:
    return ApiError(503, "no_capacity", message, retry_after=1)


def idempotency_conflict() -> ApiError:
    return ApiError(
        409, "idempotency_conflict", "this Idempotency-Key was used with another body; use a new key"
    )
