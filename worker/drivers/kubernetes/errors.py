"""What the API server says no to."""

from traforetto.worker.errors import DriverError


class KubernetesError(DriverError):
    def __init__(self, status: int, message: str) -> None:
        super().__init__(f"the cluster refused ({status}): {message[:1000]}")
        self.status = status
