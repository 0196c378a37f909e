"""The error for a request that the API server refused. It is apart from `api.py`, which needs lightkube."""

from traforetto.worker.errors import DriverError


class KubernetesError(DriverError):
    def __init__(self, status: int, message: str) -> None:
        super().__init__(f"the cluster refused ({status}): {message[:1000]}")
        self.status = status
