"""A backend that lets LangChain's deepagents run commands and move files in a sandbox."""

from traforetto import Sandbox, errors
from traforetto.integrations._extras import from_extra

with from_extra("langchain"):
    from deepagents.backends.protocol import ExecuteResponse, FileDownloadResponse, FileUploadResponse
    from deepagents.backends.sandbox import BaseSandbox

__all__ = ["TraforettoSandbox"]

_OUTPUT_BYTES = 16 << 20
_TIMED_OUT = 124
_FILE_ERRORS = {
    "file_not_found": "file_not_found",
    "permission_denied": "permission_denied",
    "is_a_directory": "is_directory",
    "not_a_directory": "invalid_path",
    "invalid_request": "invalid_path",
}
_ONE_FILE_FAILED = (errors.FileError, errors.InvalidRequestError, errors.LimitError)


class TraforettoSandbox(BaseSandbox):
    """Works in a sandbox that the caller creates and deletes. The guest needs `python3`."""

    def __init__(self, sandbox: Sandbox, *, timeout_seconds: int = 1800) -> None:
        self._sandbox = sandbox
        self._timeout_seconds = timeout_seconds

    @property
    def id(self) -> str:
        return self._sandbox.id

    def execute(self, command: str, *, timeout: int | None = None) -> ExecuteResponse:
        seconds = self._timeout_seconds if timeout is None else timeout
        # One stream keeps the order in which the command wrote. A timeout of 0 means none.
        result = self._sandbox.run(
            f"exec 2>&1; {command}", timeout_seconds=seconds or None, max_output_bytes=_OUTPUT_BYTES
        )
        output = result.stdout + result.stderr
        if result.timed_out:
            return ExecuteResponse(
                f"{output}\nThe command timed out after {seconds} s.", _TIMED_OUT, result.truncated
            )
        return ExecuteResponse(output, result.exit_code, result.truncated)

    def upload_files(self, files: list[tuple[str, bytes]]) -> list[FileUploadResponse]:
        return [self._upload(path, content) for path, content in files]

    def download_files(self, paths: list[str]) -> list[FileDownloadResponse]:
        return [self._download(path) for path in paths]

    def _upload(self, path: str, content: bytes) -> FileUploadResponse:
        if not path.startswith("/"):
            return FileUploadResponse(path, error="invalid_path")
        try:
            self._sandbox.files.write(path, content)
        except _ONE_FILE_FAILED as error:
            return FileUploadResponse(path, error=_FILE_ERRORS.get(error.code or "", str(error)))
        return FileUploadResponse(path)

    def _download(self, path: str) -> FileDownloadResponse:
        if not path.startswith("/"):
            return FileDownloadResponse(path, error="invalid_path")
        try:
            return FileDownloadResponse(path, self._sandbox.files.read_bytes(path))
        except _ONE_FILE_FAILED as error:
            return FileDownloadResponse(path, error=_FILE_ERRORS.get(error.code or "", str(error)))
