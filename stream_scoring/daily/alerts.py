"""An alert's life cycle, as a table of transitions. An action not in the table is refused."""

from dataclasses import dataclass, replace
from typing import Any, Literal, Self, TypeVar, get_args

from stream_scoring.daily.records import SEVERITIES, AlertUpdate, Finding, Record, Severity
from stream_scoring.errors import ConflictError

AlertState = Literal["open", "acknowledged", "snoozed", "resolved"]
Action = Literal["acknowledge", "snooze", "wake", "resolve", "worsen"]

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
    # Whoever answered the alert knew only of the lesser trouble.
    **{(state, "worsen"): "open" for state in get_args(AlertState)},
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
    severity: Severity = "warning"  # the highest that it has reached
    provisional: bool = False
    withdrawn: bool = False
    updates: tuple[AlertUpdate, ...] = ()

    @property
    def latest_message(self) -> str:
        return self.updates[-1].message if self.updates else self.message

    @property
    def needs_answer_now(self) -> bool:
        """It sounds and escalates. Staff ask for the alert at night in order to go at once."""
        is_pressing = self.severity == "urgent" or self.kind == "active_at_night"
        return is_pressing and self.state == "open"

    @property
    def heading(self) -> str:
        """What staff read before the message, if anything."""
        return "Urgent" if self.severity == "urgent" else "Worse" if self.updates else ""

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> Self:
        updates = tuple(AlertUpdate(**update) for update in stored.get("updates", ()))
        return replace(cls(**stored), updates=updates)


@dataclass(frozen=True)
class ReportedAlert(Finding):
    """A finding, and what became of it. `severity` is the highest that it reached."""

    time_fields = ("raised_at", "cleared_at")

    cleared_at: int | None = None
    updates: tuple[AlertUpdate, ...] = ()
    withdrawn: bool = False

    def as_told(self) -> list[tuple[int, str]]:
        """The time and the words of each step."""
        is_urgent = self.severity == "urgent" and not self.updates
        first = "Withdrawn: " if self.withdrawn else "Urgent: " if is_urgent else ""
        return [(self.raised_at, first + self.message)] + [
            (u.at, f"{'Urgent' if u.severity == 'urgent' else 'Worse'}: {u.message}")
            for u in self.updates
        ]


_AnyAlert = TypeVar("_AnyAlert", Alert, ReportedAlert)


def worsened(alert: _AnyAlert, update: AlertUpdate) -> _AnyAlert:
    severity = max(alert.severity, update.severity, key=SEVERITIES.index)
    return replace(alert, severity=severity, updates=(*alert.updates, update))


def confirmed(alert: _AnyAlert, message: str | None) -> _AnyAlert:
    """The final figures replace the provisional ones, unless an update has done so."""
    kept = alert.message if alert.updates or message is None else message
    return replace(alert, provisional=False, message=kept)


def next_state(state: AlertState, action: Action) -> AlertState:
    if (state, action) not in _NEXT_STATE:
        raise ConflictError(f"cannot {action} an alert that is {state}")
    return _NEXT_STATE[state, action]
