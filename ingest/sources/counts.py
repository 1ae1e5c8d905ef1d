"""Turns one device's records into Sleepward's epochs messages."""

import json
from operator import itemgetter
from typing import Any

from ingest.messages.epochs import MAX_EPOCHS, EpochsMessage
from ingest.messages.fields import decode
from ingest.sources.format import OPTIONAL_READINGS, Format
from ingest.sources.records import Record, as_list, as_number
from stream_scoring.errors import InputError

Body = dict[str, Any]


def has_count(record: Record, form: Format) -> bool:
    assert form.count
    return record.get("count", form.count) is not None or record.has_null_at(form.count)


def body_of(record: Record, form: Format) -> Body:
    """Values are passed on unchecked, so that they meet the same validation as any other."""
    counts = list(map(as_number, as_list(record.get("count", form.count))))
    time, seconds = record.time(form.time, form.time_unit), form.epoch_seconds
    start = round(time)
    if form.align:
        start = int(time // seconds) * seconds
    if form.stamp == "end" or form.cumulative:
        start -= len(counts) * seconds
    body: Body = {"start": start, "epoch_seconds": seconds, "counts": counts}
    for name in OPTIONAL_READINGS:
        if (value := record.get(name, getattr(form, name))) is not None:
            body[name] = _for_each_epoch(name, value, len(counts))
    if form.cumulative:
        body["counts_are_totals"] = {"wraps_at": form.wraps_at, "max_count": form.max_count}
    return body


def _for_each_epoch(name: str, value: Any, epochs: int) -> list[Any]:
    if isinstance(value, list):
        if len(value) != epochs:
            raise InputError(f"{name} has {len(value)} values, count {epochs}")
        return list(map(as_number, value))
    if isinstance(value, dict) or isinstance(value := as_number(value), str):
        raise InputError(f"{name}: must be a number, true or false, or a list of them")
    earlier = None if name == "marker" else value  # one press of the button is not many
    return [*[earlier] * (epochs - 1), value]


def joined(bodies: list[Body]) -> list[Body]:
    """Invalid ones come first and apart, since a message is rejected as a whole."""
    if len(bodies) < 2:
        return bodies
    valid, invalid = list[Body](), list[Body]()
    for body in bodies:
        (valid if _is_valid(body) else invalid).append(body)
    return _runs(invalid) + _runs(valid)


def _is_valid(body: Body) -> bool:
    try:
        decode(EpochsMessage, json.dumps(body).encode())
    except InputError:
        return False
    return True


def _runs(bodies: list[Body]) -> list[Body]:
    """Oldest first, with consecutive ones as one, so that a backlog is not a flood of messages."""
    runs: list[Body] = []
    for body in sorted(bodies, key=itemgetter("start")):
        if runs and _continues(runs[-1], body):
            for name in body.keys() & {"counts", *OPTIONAL_READINGS}:
                runs[-1][name] += body[name]
        else:
            runs.append(body)
    return runs


def _continues(run: Body, body: Body) -> bool:
    size = len(run["counts"])
    is_next = run["start"] + size * run["epoch_seconds"] == body["start"]
    return is_next and run.keys() == body.keys() and size + len(body["counts"]) <= MAX_EPOCHS


def newest_battery(records: list[Record], form: Format) -> Any:
    """It may be in a record of its own."""
    levels = [
        (record.time(form.time, form.time_unit), as_number(level))
        for record in records
        if (level := record.get("battery", form.battery)) is not None
    ]
    return max(levels, key=itemgetter(0))[1] if levels else None
