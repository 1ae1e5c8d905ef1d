"""What goes into InfluxDB; docs/influxdb.md describes it.

InfluxDB 3 does not reliably overwrite a point. So whatever is known at a different moment has a
measurement of its own, and every point is written once.
"""

import math
from collections.abc import Iterator
from datetime import date, datetime, time, timedelta, tzinfo
from functools import lru_cache
from typing import Any, NamedTuple

from storage.subjects import Subject
from stream_scoring.alerts import Alert
from stream_scoring.daily.records import Night, Record, Rhythm
from stream_scoring.epochs import STATE_NAMES, State, Track
from stream_scoring.events import FinalRun, Provisional
from stream_scoring.minutes import Minutes

CHANNEL = "influx"
BIN_SECONDS = 600

_REST_NAMES = ("up", "rest", *STATE_NAMES[2:4])


class Point(NamedTuple):
    """A field that is None is left out."""

    measurement: str
    tags: dict[str, str]
    fields: dict[str, Any]
    milliseconds: int


def _tags(subject: Subject) -> dict[str, str]:
    return {"site": subject.site, "subject": subject.id}


def _rest_flag(state: int) -> int | None:
    return state if state <= State.SLEEP else None


def provisional_points(subject: Subject, provisionals: list[Provisional]) -> Iterator[Point]:
    tags = _tags(subject)
    for epoch, sleep, rest, probability, rest_probability, warming_up, _ in provisionals:
        fields = {
            "state": STATE_NAMES[sleep],
            "rest_state": _REST_NAMES[rest],
            "rest": _rest_flag(rest),
            "count": None if epoch.count is None else float(epoch.count),
            "epoch_seconds": epoch.seconds,
            "probability": probability,
            "rest_probability": rest_probability,
            "warming_up": warming_up,
        }
        yield Point("provisional", tags, fields, epoch.time * 1000)


def final_points(subject: Subject, run: FinalRun) -> Iterator[Point]:
    tags = _tags(subject)
    for start, state, probability in zip(run.times, run.states, run.probabilities, strict=True):
        if run.track == Track.SLEEP:
            fields: dict[str, Any] = {"state": STATE_NAMES[state], "probability": probability}
            yield Point("final", tags, fields, start * 1000)
        elif run.track == Track.STAGE:
            yield Point("experimental_stage", tags, {"stage": STATE_NAMES[state]}, start * 1000)
        else:
            fields = {"state": _REST_NAMES[state], "rest": _rest_flag(state)}
            yield Point("rest_final", tags, fields | {"probability": probability}, start * 1000)


def activity_points(subject: Subject, minutes: Minutes, zone: tzinfo) -> Iterator[Point]:
    """The actogram's bins. `minutes` begins and ends on a bin's edge."""
    counts, size, tags = minutes.count.tolist(), BIN_SECONDS // 60, _tags(subject)
    for first in range(0, len(counts), size):
        start = minutes.start + first * 60
        worn = [count for count in counts[first : first + size] if not math.isnan(count)]
        fields = _place_in_actogram(start, zone) | {
            "act": round(sum(worn) / len(worn), 2) if worn else None,
            "worn_minutes": len(worn),
        }
        yield Point("activity", tags, fields, start * 1000)


@lru_cache(maxsize=256)
def _place_in_actogram(start: int, zone: tzinfo) -> dict[str, Any]:
    local = datetime.fromtimestamp(start, zone)
    return {
        "day": local.date().isoformat(),
        "prev_day": (local.date() - timedelta(days=1)).isoformat(),
        "hour": round(local.hour + local.minute / 60, 3),
    }


def night_point(subject: Subject, night: Night, zone: tzinfo) -> Point:
    fields = _fields(night) | {"naps": len(night.naps)}
    if night.usual:
        fields |= {f"usual_{name}": value for name, value in _fields(night.usual).items()}
    for name in ("bed_time", "get_up_time"):
        if fields[name] is not None:
            fields[f"{name}_local"] = f"{datetime.fromtimestamp(fields[name], zone):%H:%M}"
    measurement = "night" if night.final else "night_provisional"
    return Point(measurement, _tags(subject), fields, _at(night.date, 18, zone))


def rhythm_point(subject: Subject, rhythm: Rhythm, zone: tzinfo) -> Point:
    return Point("rhythm", _tags(subject), _fields(rhythm), _at(rhythm.date, 12, zone))


def alert_point(alert: Alert) -> Point:
    """The history: one point for each change, at the time of the event."""
    fields = _fields(alert)
    tags = {name: fields.pop(name) or "" for name in ("site", "subject", "kind", "category")}
    return Point("alert", tags, fields, alert.changed_at * 1000)


def alert_state_point(alert: Alert, stamp: int) -> Point:
    """The newest of a subject and kind is the alert's state now, however old its cause."""
    return alert_point(alert)._replace(measurement="alert_state", milliseconds=stamp)


def subject_point(subject: Subject, stamp: int) -> Point:
    fields = {
        "display_name": subject.display_name or subject.id,
        # Unique even among namesakes, and Grafana's pickers read the ids back from its end.
        "label": f"{subject.label} · {subject.site}/{subject.id}",
        "room": subject.room or "",
        "watched": bool(subject.watched),
    }
    return Point("subject", _tags(subject), fields, stamp)


def service_point(counts: dict[str, int], lags: dict[str, float], now: float) -> Point:
    return Point("service", {}, {**counts, **lags}, round(now * 1000))


def _at(day: str, hour: int, zone: tzinfo) -> int:
    return int(datetime.combine(date.fromisoformat(day), time(hour), zone).timestamp()) * 1000


def _fields(record: Record) -> dict[str, Any]:
    """A record's plain fields, each always of its declared type: InfluxDB tells 1 from 1.0."""
    fields = {}
    for name, value in vars(record).items():
        if isinstance(value, Record | tuple):
            continue
        declared = record.__dataclass_fields__[name].type
        if value is not None and declared in (float, float | None):
            value = float(value) if math.isfinite(value) else None
        fields[name] = value
    return fields
