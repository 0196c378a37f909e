"""The states of a sandbox, the moves between them, and how a restarted worker recovers each."""

from typing import Literal, get_args

from traforetto.common.api.errors import ApiError
from traforetto.common.api.models import SandboxState

Action = Literal["hibernate", "wake", "stop", "start", "restart"]
ACTIONS: tuple[Action, ...] = get_args(Action)

# A pair that is missing is forbidden. A delete is allowed in every state.
MOVES: dict[SandboxState, dict[Action, SandboxState]] = {
    "provisioning": {},
    "running": {"hibernate": "hibernating", "stop": "stopped", "restart": "running"},
    "idle": {"hibernate": "hibernating", "stop": "stopped", "restart": "running"},
    "hibernating": {"wake": "running", "stop": "stopped"},
    "stopping": {},
    "stopped": {"start": "running"},
    "error": {"stop": "stopped", "restart": "running"},
}
AWAKE: tuple[SandboxState, ...] = ("running", "idle")

# What a new worker does with a stored sandbox, by its state and by whether its guest has a live process.
Recovery = Literal["adopt", "fail", "hibernate", "stop", "keep"]
RECOVERY: dict[tuple[SandboxState, bool], Recovery] = {
    ("running", True): "adopt",
    ("running", False): "fail",
    ("idle", True): "adopt",
    ("idle", False): "fail",
    ("error", True): "adopt",
    ("error", False): "keep",
    ("hibernating", True): "hibernate",
    ("hibernating", False): "hibernate",
    ("stopping", True): "stop",
    ("stopping", False): "stop",
    ("stopped", True): "stop",
    ("stopped", False): "stop",
}


def check_move(state: SandboxState, action: Action) -> None:
    if action not in MOVES[state]:
        raise wrong_state(state, action, [origin for origin, moves in MOVES.items() if action in moves])


def wrong_state(
    state: SandboxState, doing: str, allowed: list[SandboxState], detail: str | None = None
) -> ApiError:
    now = f"{state} ({detail})" if detail else state
    return ApiError(
        "invalid_state",
        f"{doing} needs a sandbox that is {' or '.join(allowed)}, and this one's state is {now}",
        state=state,
        allowed_states=allowed,
    )
