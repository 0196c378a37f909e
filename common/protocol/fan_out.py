"""Requests that the controller sends to every worker: listing sandboxes, and cleaning up."""

from pydantic import BaseModel, ConfigDict, Field

from traforetto.common.api.models import ListQuery

LIST_PATH = "/fleet/sandboxes"
CLEANUP_PATH = "/fleet/cleanup"
CONTROLLER_PROOF_HEADER = "x-traforetto-controller"


class ListRequest(BaseModel):
    client_id: str | None = Field(description="None lists everyone's.")
    query: ListQuery


class ListedSandbox(BaseModel):
    """A sandbox in a worker's list. The controller reads only its id, and passes the rest on as it is."""

    model_config = ConfigDict(extra="allow")

    sandbox_id: str


class ListReply(BaseModel):
    sandboxes: list[ListedSandbox]
    cut_short: bool = Field(False, description="More follow, which did not fit.")


def list_position(sandbox_id: str) -> str:
    """The sort key of lists: the id's ULID, which is the order of creation."""
    return sandbox_id[-26:]
