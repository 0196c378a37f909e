"""A plain sandbox's facts, as one of its tags. Its create then need not wait for the database."""

from contextlib import suppress

from pydantic import BaseModel, ValidationError

from traforetto import AsyncSandbox
from traforetto.common.api import limits
from traforetto.hub.e2b.store import E2bSandboxRecord

MARK = "traforetto.e2b"


class _Mark(BaseModel):
    """It may only gain fields that have defaults."""

    key_ids: list[str]
    template: str
    timeout: int
    allow_internet_access: bool | None = None


def marked(tags: dict[str, str], facts: E2bSandboxRecord) -> dict[str, str]:
    """The tags, with a mark if they then say all that `facts` does."""
    mark = _Mark.model_validate(facts, from_attributes=True)
    rest = E2bSandboxRecord(
        sandbox_id=facts.sandbox_id, client_id=facts.client_id, metadata=tags, **vars(mark)
    )
    text = mark.model_dump_json(exclude_none=True)
    fits = len(text) <= limits.MAX_TAG_VALUE_CHARS and len(tags) < limits.MAX_TAGS
    return tags | {MARK: text} if fits and rest == facts else tags


def facts_of(box: AsyncSandbox, client_id: str) -> E2bSandboxRecord:
    """For one that the database lacks. Without a mark, Traforetto's own API made it."""
    tags, end_at = dict(box.info.tags), box.info.expires_at.timestamp()
    mark = tags.pop(MARK, None)
    facts = E2bSandboxRecord(
        sandbox_id=box.id, client_id=client_id, metadata=tags, end_at=end_at, due_at=end_at
    )
    if mark is not None:
        with suppress(ValidationError):
            return facts.model_copy(update=vars(_Mark.model_validate_json(mark)))
    facts.adopted, facts.template = True, box.info.image.removeprefix("saved:")
    if box.info.kept_until is not None:
        facts.own_keep_seconds = round((box.info.kept_until - box.info.expires_at).total_seconds())
    return facts


def key_ids_in_mark(box: AsyncSandbox) -> list[str]:
    """Its owner can write any tag, so these are only keys to try."""
    try:
        return _Mark.model_validate_json(box.info.tags.get(MARK, "")).key_ids[:1]
    except ValidationError:
        return []
