"""An alert's life cycle, as a table of transitions. An action not in the table is refused."""

from dataclasses import dataclass
from typing import Literal

from stream_scoring.daily.records import Record
from stream_scoring.errors import ConflictError

AlertState = Literal["open", "acknowledged", "snoozed", "resolved"]
Action = Literal["acknowledge", "snooze", "wake", "resolve"]

_NEXT_STATE: dict[tuple[AlertState, Action], AlertState] = {
    ("open", "acknowledge"): "acknowledged",
    ("open", "snooze"): "snoozed",
    ("open", "resolve"): "resolved",
    # Two carers may well press the same button.
    ("acknowledged", "acknowledge"): "acknowledged",
    ("acknowledged", "snooze"): "snoozed",
    ("acknowledged", "resolve"): "resolved",
    ("snoozed", "acknowledge"): "acknowledged",
    ("snoozed", "snooze"): "snoozed",
    ("snoozed", "wake"): "open",
    ("snoozed", "resolve"): "resolved",
    ("resolved", "resolve"): "resolved",
}


@dataclass(frozen=True)
class Alert(Record):
    """`subject` is None for an alert about a whole site. `revision` counts its changes."""

    time_fields = ("raised_at", "changed_at", "snoozed_until")

    id: str
    site: str
    subject: str | None
    kind: str
    category: str
    message: str
    raised_at: int
    changed_at: int
    state: AlertState = "open"
    snoozed_until: int | None = None
    revision: int = 0
    from_history: bool = False  # found in old data, so nobody was told


def next_state(state: AlertState, action: Action) -> AlertState:
    if (state, action) not in _NEXT_STATE:
        raise ConflictError(f"cannot {action} an alert that is {state}")
    return _NEXT_STATE[state, action]
