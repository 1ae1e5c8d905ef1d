"""What goes into InfluxDB; docs/operations/influxdb.md describes it.

InfluxDB 3 does not reliably overwrite a point. So whatever is known at a different moment has a
measurement of its own, and every point is written once.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator
from datetime import date, datetime, time, timedelta, tzinfo
from functools import lru_cache
from typing import Any

from storage.influx.line_protocol import field_set, line
from storage.tables.care_events import KIND_NAMES, CareEvent
from storage.tables.progress import Progress
from storage.tables.subjects import Subject
from stream_scoring.daily.alerts import Alert
from stream_scoring.daily.minutes import Minutes
from stream_scoring.daily.records import SEVERITIES, Night, Record, Rhythm
from stream_scoring.daily.spans import Span
from stream_scoring.engine.events import FinalRun, Provisional
from stream_scoring.epochs import STATE_NAMES, State, Track

CHANNEL = "influx"
BIN_SECONDS = 600

# The journal holds the whole history of these, and only the present state of the status ones.
SERIES_MEASUREMENTS = (
    *("provisional", "final", "rest_final", "experimental_stage", "activity"),
    *("night", "night_provisional", "rhythm", "away", "event"),
)
_STATUS_MEASUREMENTS = ("subject", "alert", "alert_state")
_REST_NAMES = ("up", "rest", *STATE_NAMES[2:4])


Point = str  # a line of InfluxDB's protocol


def _tags(subject: Subject) -> dict[str, str]:
    return {"site": subject.site, "subject": subject.id}


def _rest_flag(state: int) -> int | None:
    return state if state <= State.SLEEP else None


def _tag_set(subject: Subject) -> str:
    return f",site={subject.site},subject={subject.id}"  # an id needs no escaping


def provisional_points(subject: Subject, provisionals: list[Provisional]) -> list[Point]:
    return [
        f"provisional{_tag_set(subject)} {_sleep_fields(sleep, probability)},"
        f"{_provisional_rest_fields(rest, rest_probability)},"
        f"{_epoch_fields(epoch.count, epoch.seconds, warming_up)} {epoch.time}000"
        for epoch, sleep, rest, probability, rest_probability, warming_up, _ in provisionals
    ]


def final_points(subject: Subject, run: FinalRun) -> list[Point]:
    (measurement, fields), points, time = _FINALS[run.track], [], run.start
    for state, probability in zip(run.states, run.probabilities, strict=True):
        points.append(f"{measurement}{_tag_set(subject)} {fields(state, probability)} {time}000")
        time += run.epoch_seconds
    return points


# Encoded fields are cached: every epoch makes three points, and probabilities have three decimals.
@lru_cache(maxsize=4096)
def _sleep_fields(state: int, probability: float | None) -> str:
    return field_set({"state": STATE_NAMES[state], "probability": probability})


@lru_cache(maxsize=4096)
def _provisional_rest_fields(state: int, probability: float | None) -> str:
    fields = {"rest_state": _REST_NAMES[state], "rest": _rest_flag(state)}
    return field_set(fields | {"rest_probability": probability})


@lru_cache(maxsize=4096)
def _epoch_fields(count: float | None, seconds: int, warming_up: bool) -> str:
    fields = {"count": None if count is None else float(count), "epoch_seconds": seconds}
    return field_set(fields | {"warming_up": bool(warming_up)})


@lru_cache(maxsize=4096)
def _final_rest_fields(state: int, probability: float | None) -> str:
    fields = {"state": _REST_NAMES[state], "rest": _rest_flag(state)}
    return field_set(fields | {"probability": probability})


def _stage_fields(state: int, _: float | None) -> str:
    return field_set({"stage": STATE_NAMES[state]})


_FINALS: dict[Track, tuple[str, Callable[[int, float | None], str]]] = {
    Track.SLEEP: ("final", _sleep_fields),
    Track.REST: ("rest_final", _final_rest_fields),
    Track.STAGE: ("experimental_stage", _stage_fields),
}


def activity_points(subject: Subject, minutes: Minutes, zone: tzinfo) -> Iterator[Point]:
    """The actogram's bins. `minutes` begins and ends on a bin's edge."""
    counts, size, tags = minutes.count.tolist(), BIN_SECONDS // 60, _tag_set(subject)
    for first in range(0, len(counts), size):
        start = minutes.start + first * 60
        worn = [count for count in counts[first : first + size] if not math.isnan(count)]
        act = round(sum(worn) / len(worn), 2) if worn else None
        fields = field_set({"act": act, "worn_minutes": len(worn)})
        yield f"activity{tags} {_place_in_actogram(start, zone)},{fields} {start}000"


@lru_cache(maxsize=256)
def _place_in_actogram(start: int, zone: tzinfo) -> str:
    local = datetime.fromtimestamp(start, zone)
    return field_set(
        {
            "day": local.date().isoformat(),
            "prev_day": (local.date() - timedelta(days=1)).isoformat(),
            "hour": round(local.hour + local.minute / 60, 3),
        }
    )


def night_point(subject: Subject, night: Night, zone: tzinfo) -> Point:
    fields = _fields(night) | {"naps": len(night.naps)}
    if night.usual:
        fields |= {f"usual_{name}": value for name, value in _fields(night.usual).items()}
    for name in ("bed_time", "get_up_time"):
        if fields[name] is not None:
            fields[f"{name}_local"] = f"{datetime.fromtimestamp(fields[name], zone):%H:%M}"
    measurement = "night" if night.final else "night_provisional"
    return line(measurement, _tags(subject), fields, _at(night.date, 18, zone))


def rhythm_point(subject: Subject, rhythm: Rhythm, zone: tzinfo) -> Point:
    return line("rhythm", _tags(subject), _fields(rhythm), _at(rhythm.date, 12, zone))


def alert_point(alert: Alert) -> Point:
    """The history: one point for each change, at the time of the event."""
    return _alert_point("alert", alert, alert.changed_at * 1000)


def alert_state_point(alert: Alert, stamp: int) -> Point:
    """Stamped with the time of writing, so the newest point of a kind is its present state."""
    return _alert_point("alert_state", alert, stamp)


def _alert_point(measurement: str, alert: Alert, milliseconds: int) -> Point:
    fields = _fields(alert)
    fields.update(message=alert.latest_message, updates=len(alert.updates))
    fields["severity_rank"] = SEVERITIES.index(alert.severity)
    tags = {name: fields.pop(name) or "" for name in ("site", "subject", "kind", "category")}
    return line(measurement, tags, fields, milliseconds)


def subject_point(subject: Subject, stamp: int) -> Point:
    fields = {
        "display_name": subject.display_name or subject.id,
        # Unique even among namesakes, and Grafana's pickers read the ids back from its end.
        "label": f"{subject.label} · {subject.site}/{subject.id}",
        "room": subject.room or "",
        "unit": subject.unit or "",
        "watched": bool(subject.watched),
        "away": subject.away_since is not None,
    }
    return line("subject", _tags(subject), fields, stamp)


def away_points(subject: Subject, spans: list[Span]) -> list[Point]:
    """One as they leave, and one once they are back. Where two spans meet, they stay away."""
    ends = {span.end: span.start for span in spans if span.start != subject.away_since}
    fields = {at: {"away": False, "since": since, "text": "Back"} for at, since in ends.items()}
    fields |= {span.start: {"away": True, "since": span.start, "text": "Away"} for span in spans}
    return [line("away", _tags(subject), fields[at], at * 1000) for at in sorted(fields)]


def event_points(subject: Subject, events: list[CareEvent], zone: tzinfo) -> list[Point]:
    """Events of one time are a millisecond apart, or each would overwrite the one before."""
    points, stamp = [], 0
    for event in events:
        stamp = max(stamp + 1, event.time * 1000)
        local = datetime.fromtimestamp(event.time, zone)
        fields = {
            "id": event.id,
            "kind": event.kind,
            "kind_name": KIND_NAMES[event.kind],
            "note": event.note,
            "time_local": f"{local:%Y-%m-%d %H:%M}" if event.has_time else f"{local:%Y-%m-%d}",
        }
        points.append(line("event", _tags(subject), fields, stamp))
    return points


def buffered_state_point(subject: Subject, progress: Progress, due: int) -> Point:
    """InfluxQL cannot compare a field with now(), so the point's own time says when it expires."""
    fields = {
        "state": STATE_NAMES[progress.sleep],
        "rest_state": _REST_NAMES[progress.rest],
        "as_of": progress.newest,
    }
    return line("buffered_state", _tags(subject), fields, due * 1000)


def service_point(counts: dict[str, int], lags: dict[str, float], now: float) -> Point:
    return line("service", {}, {**counts, **lags}, round(now * 1000))


def deletion(site: str, subject_id: str, since: int | None) -> str:
    """InfluxQL that deletes a subject's series from `since` on, or with None all their points."""
    where = f"\"site\" = '{site}' AND \"subject\" = '{subject_id}'"  # an id needs no escaping
    if since:
        where += f" AND time >= {since}s"
    # InfluxDB 2 wants each measurement named.
    names = SERIES_MEASUREMENTS + (_STATUS_MEASUREMENTS if since is None else ())
    statements = [f'DELETE FROM "{name}" WHERE {where}' for name in (*names, "buffered_state")]
    # InfluxDB 1 documents that, without an end, points that lie ahead are kept.
    return "; ".join(f"{statement} AND time < '2200-01-01T00:00:00Z'" for statement in statements)


def _at(day: str, hour: int, zone: tzinfo) -> int:
    return int(datetime.combine(date.fromisoformat(day), time(hour), zone).timestamp()) * 1000


def _fields(record: Record) -> dict[str, Any]:
    """A record's plain fields, each always of its declared type: InfluxDB tells 1 from 1.0."""
    fields = {}
    for field in dataclasses.fields(record):
        value = getattr(record, field.name)
        if isinstance(value, Record | tuple):
            continue
        if value is not None and field.type in (float, float | None):
            value = float(value) if math.isfinite(value) else None
        fields[field.name] = value
    return fields
