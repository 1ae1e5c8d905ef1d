"""One resident's row on the ward page, in a nurse's words and the site's local time."""

from collections.abc import Mapping, Sequence
from datetime import date, tzinfo
from enum import IntEnum
from typing import Any, NamedTuple

from dashboards import words
from dashboards.ward.history import BIN_SECONDS, MOTIONLESS_MINUTES, History
from dashboards.ward.steady_state import States
from storage.tables.alert_notes import Note
from storage.tables.progress import Progress
from storage.tables.subjects import Subject
from stream_scoring.daily.alerts import Alert
from stream_scoring.daily.clock import MINUTE, say_duration
from stream_scoring.daily.records import SEVERITIES, Night, Severity
from stream_scoring.epochs import State

Json = dict[str, Any]

# After this long without an epoch, the newest state is no longer called the present one.
RECENT_SECONDS = 15 * MINUTE
_LIVE_DELAY_SECONDS = 5 * MINUTE
_STEADY_LAG_SECONDS = 2 * MINUTE
_CATEGORIES = ("live", "rhythm", "device")
AWAKE, UP = "Awake, resting", "Up"


class Group(IntEnum):
    ATTENTION = 0  # an open alert, unless it is only a notice
    WATCH = 1  # an alert that someone has seen, or no recent reading
    OTHERS = 2


class DeviceStatus(NamedTuple):
    """The device that a subject wears."""

    id: str
    battery: float | None
    battery_low: bool
    silent: bool
    report_seconds: int = MINUTE
    clock_error: int | None = None

    @property
    def usual_delay(self) -> int:
        """How old its newest epoch may be, beyond a live device's, while all is as usual."""
        return self.report_seconds - MINUTE + (self.clock_error or 0)


class RowInputs(NamedTuple):
    """All that a row is made from. While these stay equal, so does the row."""

    subject: Subject
    zone: tzinfo
    today: date
    progress: Progress | None
    is_recent: bool
    device: DeviceStatus | None
    alerts: tuple[Alert, ...]
    answered_by: dict[str, str]  # by alert id
    notes: dict[str, list[Note]]
    history: History | None

    @property
    def group(self) -> Group:
        if any(alert.state == "open" and alert.severity != "notice" for alert in self.alerts):
            return Group.ATTENTION
        if self.subject.away_since:
            return Group.WATCH if self.seems_back else Group.OTHERS
        is_seen = self.progress and self.is_recent and self.progress.sleep <= State.SLEEP
        return Group.OTHERS if is_seen and not (self.alerts or self.is_motionless) else Group.WATCH

    @property
    def seems_back(self) -> bool:
        """Whoever is left marked as away has no alerts, so a device that moves is pointed out."""
        is_up = self.progress and self.progress.sleep == self.progress.rest == State.WAKE
        return bool(is_up and self.is_recent and not self.still_since)

    @property
    def still_since(self) -> int | None:
        return self.history.still_since if self.history else None

    @property
    def is_motionless(self) -> bool:
        """Also after staff have ended the alert, or where it is switched off."""
        has_alert = any(alert.kind == "no_movement" for alert in self.alerts)
        if self.progress is None or self.still_since is None:
            return has_alert and bool(self.progress and self.progress.sleep <= State.SLEEP)
        return has_alert or self.progress.newest - self.still_since >= MOTIONLESS_MINUTES * MINUTE


def row(inputs: RowInputs) -> Json:
    subject, history = inputs.subject, inputs.history
    alerts, now = sorted(inputs.alerts, key=urgency), say_now(inputs)
    return {
        "key": f"{subject.site}/{subject.id}",
        "site": subject.site,
        "id": subject.id,
        "name": subject.display_name or subject.id,
        "room": subject.room,
        "unit": subject.unit,
        "enrolled": bool(subject.enrolled),
        "group": inputs.group.name.lower(),
        "now": now,
        "awake": now["label"] in (AWAKE, UP),
        "loading": bool(inputs.progress and not history),
        "strip": history.strip if history else "",
        "strip_start": history.cached.minutes.start // BIN_SECONDS if history else 0,
        "night": _night(history.night, inputs) if history and history.night else None,
        "device": _device(inputs),
        "alerts": [
            alert_row(alert, inputs.zone, inputs.today, inputs.answered_by, inputs.notes)
            for alert in alerts
        ],
    }


def urgency(alert: Alert) -> tuple[int, ...]:
    return alert_order(alert.state, alert.severity, alert.category)


def alert_order(state: str, severity: Severity, category: str) -> tuple[int, ...]:
    """The most pressing alert sorts first."""
    return state != "open", -SEVERITIES.index(severity), _CATEGORIES.index(category)


def alert_row(
    alert: Alert,
    zone: tzinfo,
    today: date,
    answered_by: Mapping[str, str],
    notes: Mapping[str, Sequence[Note]],
) -> Json:
    """`answered_by` and `notes` are by alert id."""
    status = "Withdrawn" if alert.withdrawn else alert.state.capitalize()
    if alert.snoozed_until:
        status += f" until {words.moment(alert.snoozed_until, zone, today)}"
    elif alert.state != "open":
        status += f" {words.moment(alert.changed_at, zone, today)}"
    if name := say_who(answered_by.get(alert.id, "")):
        status += f" by {name}"
    return {
        "id": alert.id,
        "site": alert.site,
        "state": alert.state,
        "category": alert.category,
        "severity": alert.severity,
        "sounds": alert.needs_answer_now,
        "heading": alert.heading,
        "message": alert.latest_message,
        "first_message": alert.message,
        "updates": [
            {"at": words.moment(update.at, zone, today), "message": update.message}
            for update in alert.updates
        ],
        "provisional": alert.provisional,
        "raised": words.moment(alert.raised_at, zone, today),
        "status": status,
        "notes": [
            {
                "at": words.moment(time, zone, today),
                "who": say_who(who),
                "note": note,
                "outcome": outcome,
            }
            for time, who, note, outcome in notes.get(alert.id, ())
        ],
    }


def say_who(who: str) -> str:
    """A name from the audit record. Empty where no login was needed."""
    kind, _, name = who.rpartition(":")
    wording = {"open": "", "token": f"the program {name}", "cli": f"{name} (command line)"}
    return wording.get(kind, name)


def say_now(inputs: RowInputs) -> Json:
    progress = inputs.progress
    if left_at := inputs.subject.away_since:
        since = words.moment(left_at, inputs.zone, inputs.today)
        note = "device is moving: back?" if inputs.seems_back else "alerts are off"
        return {"state": "away", "label": "Away", "detail": f"since {since}\n{note}"}
    if progress is None:
        return {"state": "missing", "label": "No data yet", "detail": ""}
    if not inputs.is_recent:
        since = words.moment(progress.newest, inputs.zone, inputs.today)
        return {"state": "missing", "label": "No recent data", "detail": f"since {since}"}
    if (still := _stillness(inputs, progress)) is not None:
        return still
    shown = _shown_states(inputs, progress)
    state, label, lasting = _say_state(shown)
    details = []
    # Until the history has caught up, its time may belong to the state before this one.
    history = inputs.history
    if history and history.rest_since and history.cached.progress.rest == shown.rest:
        details.append(f"{lasting} {words.time_of_day(history.rest_since, inputs.zone)}")
    if inputs.device and inputs.device.usual_delay > _LIVE_DELAY_SECONDS:
        details.insert(0, f"as of {words.time_of_day(progress.newest, inputs.zone)}")
    if progress.warming_up:
        details.append("still learning this wearer")
    return {"state": state, "label": label, "detail": "\n".join(details)}


def _stillness(inputs: RowInputs, progress: Progress) -> Json | None:
    """What the counts show comes before what any scorer says."""
    since = inputs.still_since
    detail = f"since {words.moment(since, inputs.zone, inputs.today)}" if since else ""
    if since and inputs.history and since <= inputs.history.cached.minutes.start:
        detail = "for 24 h or more"
    if inputs.is_motionless:
        doubt = "\nor off the wrist" if progress.sleep == State.OFF_WRIST else ""
        return {"state": "motionless", "label": "No movement", "detail": detail + doubt}
    if since and progress.sleep == State.OFF_WRIST:  # inferred, since there are readings
        return {"state": "off_wrist", "label": "Still, or not worn", "detail": detail}
    if since and progress.rest == State.WAKE:
        return {"state": "rest", "label": "Still or dozing", "detail": detail}
    return None


def _shown_states(inputs: RowInputs, progress: Progress) -> States:
    """The steady ones, unless the newest are news that cannot wait or the history lags."""
    newest, history = States(progress.sleep, progress.rest), inputs.history
    if not (history and history.steady) or newest.is_up or newest.sleep > State.SLEEP:
        return newest
    lags = progress.newest - history.cached.progress.newest > _STEADY_LAG_SECONDS
    return newest if lags or (history.still_since and history.steady.is_up) else history.steady


def _say_state(states: States) -> tuple[str, str, str]:
    """The CSS class, the label, and the words that precede the time of the last rest change."""
    match states.sleep, states.rest:
        case State.OFF_WRIST, _:
            return "off_wrist", "Off the wrist", "since"
        case State.MISSING, _:
            return "missing", "No reading", "since"
        case State.SLEEP, State.WAKE:
            return "rest", "Still or dozing", "up since"
        case State.SLEEP, _:
            return "sleep", "Asleep", "resting since"
        case _, State.SLEEP:
            return "rest", AWAKE, "resting since"
    return "up", UP, "since"


def _night(night: Night, inputs: RowInputs) -> Json:
    evening, zone = date.fromisoformat(night.date), inputs.zone
    notes = []
    if (inputs.today - evening).days != 1:
        notes.append(f"night of {words.day(evening, year=evening.year != inputs.today.year)}")
    if not night.final:
        notes.append("provisional")
    if not night.valid:
        return {
            "valid": False,
            "slept": "Not valid",
            "usual": "",
            "notes": [night.invalid_reason, *notes],
        }
    slept, usual, is_daily = night.headline_sleep()
    if is_daily:
        rests = words.counted(night.daily_rest_bouts or 0, "rest")
        is_in_bed = night.bed_time is None and night.time_in_bed_minutes
        notes.insert(0, f"in 24 h, {'resting all day' if is_in_bed else rests}")
    elif night.bed_time:
        bed = words.time_of_day(night.bed_time, zone, night.bed_time_source)
        get_up = words.time_of_day(night.get_up_time, zone, night.get_up_time_source)
        notes.insert(0, f"{bed} to {get_up}")
    return {
        "valid": True,
        "slept": say_duration(slept) if slept else "No sleep seen",
        "usual": "" if usual is None else f"usually {say_duration(usual)}",
        "notes": notes,
    }


def _device(inputs: RowInputs) -> Json:
    device, progress = inputs.device, inputs.progress
    if inputs.subject.away_since:  # nobody need look for it, or charge it
        return {"id": device and device.id, "health": "Device not needed", "ok": True, "heard": ""}
    if device is None:
        return {"id": None, "health": "No device", "ok": False, "heard": ""}
    health = device.id if device.battery is None else f"Battery {device.battery:.0f}%"
    if device.clock_error is not None:
        health = "Clock wrong"
    heard = progress and inputs.is_recent and words.time_of_day(progress.newest, inputs.zone)
    return {
        "id": device.id,
        "health": "Silent" if device.silent else health,
        "ok": not (device.silent or device.battery_low) and device.clock_error is None,
        "heard": f"data to {heard}" if heard else "",
    }
