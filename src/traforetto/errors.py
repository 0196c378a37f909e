"""The exceptions that the client raises. A fixed table maps each error code of a response to one of them."""

import json
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from traforetto.client.results import Result


class TraforettoError(Exception):
    """The base class. `code`, `status`, `request_id` and `details` are the service's, if it answered."""

    code: str | None = None
    status: int | None = None
    request_id: str | None = None
    details: dict[str, Any] = {}


class ConfigurationError(TraforettoError):
    """The client's own settings are wrong, or `local()` cannot start the services."""


class UnavailableError(TraforettoError, ConnectionError):
    """The controller, the worker or the guest did not answer, also after retries."""


class AuthenticationError(TraforettoError):
    """The token is missing, wrong, expired or used up."""


class ForbiddenError(TraforettoError):
    """The token is good, but not for this."""


class InvalidRequestError(TraforettoError, ValueError):
    """An argument is wrong, or no worker could ever serve it."""


class CommandNotFoundError(InvalidRequestError):
    """The guest has no program by the first word of a list."""


class NotFoundError(TraforettoError, LookupError):
    """No such sandbox, exec, shell, context, session, preview, image, volume or worker."""


class SandboxNotFoundError(NotFoundError):
    """The sandbox was deleted, or its lease ended."""


class InvalidStateError(TraforettoError):
    """The state of the sandbox, the exec, the shell or the volume forbids this."""


class NoCapacityError(TraforettoError):
    """The fleet stayed full for as long as the client retried."""


class LimitError(TraforettoError):
    """A quota, a rate or a size was exceeded."""


class OutputExpiredError(TraforettoError):
    """The worker no longer keeps the output that comes next."""


class ExecFailedError(TraforettoError):
    """The worker lost the command, so its outcome is unknown."""


class CommandError(TraforettoError):
    """A command that was run with `check=True` did not exit with 0."""

    result: "Result"


class BuildError(TraforettoError):
    """A Dockerfile cannot be built. `line` is the one at fault, and `output` the end of what it printed."""

    def __init__(self, summary: str, line: int | None = None, output: str = "") -> None:
        super().__init__(summary, line, output)
        self.summary = summary
        self.line = line
        self.output = output

    def __str__(self) -> str:
        return f"{self.summary}\n{self.output}".rstrip()


class FileError(TraforettoError, OSError):
    """The guest refused a file operation."""


class PathNotFoundError(FileError, FileNotFoundError):
    pass


class PathExistsError(FileError, FileExistsError):
    pass


class PathIsDirectoryError(FileError, IsADirectoryError):
    pass


class PathNotDirectoryError(FileError, NotADirectoryError):
    pass


class PathPermissionError(FileError, PermissionError):
    pass


_BY_CODE: dict[str, type[TraforettoError]] = {
    "command_not_found": CommandNotFoundError,
    "directory_not_empty": FileError,
    "disk_full": FileError,
    "file_error": FileError,
    "file_exists": PathExistsError,
    "file_not_found": PathNotFoundError,
    "is_a_directory": PathIsDirectoryError,
    "no_capacity": NoCapacityError,
    "not_a_directory": PathNotDirectoryError,
    "not_a_regular_file": FileError,
    "output_expired": OutputExpiredError,
    "permission_denied": PathPermissionError,
    "sandbox_not_found": SandboxNotFoundError,
    "unknown_worker": SandboxNotFoundError,
}
_BY_STATUS: dict[int, type[TraforettoError]] = {
    400: InvalidRequestError,
    401: AuthenticationError,
    403: ForbiddenError,
    404: NotFoundError,
    409: InvalidStateError,
    413: LimitError,
    429: LimitError,
    431: LimitError,
    502: UnavailableError,
    503: UnavailableError,
    504: UnavailableError,
}


def _from_response(status: int, body: bytes | bytearray) -> TraforettoError | None:
    """The error that a response describes, or None if the body is not one of Traforetto's."""
    try:
        details = dict(json.loads(body)["error"])
        code, message = str(details.pop("code")), str(details.pop("message"))
    except (ValueError, LookupError, TypeError):
        return None
    error = (_BY_CODE.get(code) or _BY_STATUS.get(status, TraforettoError))(message)
    error.code, error.status, error.request_id = code, status, details.pop("request_id", None)
    error.details = details
    return error
