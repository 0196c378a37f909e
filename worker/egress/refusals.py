"""What a guest was lately refused, for its owner to see."""

from datetime import UTC, datetime

from traforetto.common.api.models import Refusal, RefusalReason

MAX_REFUSALS = 100
_NAME_CHARS = 253


class Refusals:
    def __init__(self) -> None:
        self._seen: dict[tuple[str, int | None, RefusalReason], tuple[int, datetime]] = {}

    def note(self, host: str, port: int | None, reason: RefusalReason) -> None:
        key = host[:_NAME_CHARS], port, reason
        self._seen[key] = self._seen.pop(key, (0,))[0] + 1, datetime.now(UTC)
        if len(self._seen) > MAX_REFUSALS:
            del self._seen[next(iter(self._seen))]

    def newest_first(self) -> list[Refusal]:
        return [
            Refusal(host=host, port=port, reason=reason, count=count, last_at=last_at)
            for (host, port, reason), (count, last_at) in reversed(self._seen.items())
        ]
