"""The scored table, as `score` and `export` both print it."""

import csv
from collections.abc import Iterable, Iterator
from datetime import datetime, timedelta, timezone, tzinfo
from functools import cache
from typing import NamedTuple, TextIO

from stream_scoring.epochs import STATE_NAMES, State
from stream_scoring.recording import Recording, ScoredRecording

_REST: dict[int | None, int] = {State.WAKE: 0, State.SLEEP: 1}


class Row(NamedTuple):
    """The fields are the table's columns."""

    time: int
    count: float | None  # type: ignore[assignment]  # hides tuple.count
    provisional: int
    final: int | None
    rest_provisional: int
    rest_final: int | None
    provisional_probability: float | None
    final_probability: float | None
    rest_provisional_probability: float | None
    rest_final_probability: float | None
    warming_up: bool


def write_table(rows: Iterable[tuple[Row, tzinfo]], out: TextIO) -> None:
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow(Row._fields)
    for row, zone in rows:
        writer.writerow(
            (
                datetime.fromtimestamp(row.time, zone).isoformat(),
                format_number(row.count),
                STATE_NAMES[row.provisional],
                None if row.final is None else STATE_NAMES[row.final],
                _REST.get(row.rest_provisional),
                _REST.get(row.rest_final),
                *map(format_number, row[6:10]),
                int(row.warming_up),
            )
        )


def recording_rows(
    recording: Recording, scored: ScoredRecording, zone: tzinfo | None
) -> Iterator[tuple[Row, tzinfo]]:
    """Times are in `zone` if there is one, and otherwise as the file wrote them."""
    rows = map(
        Row,
        [epoch.time for epoch in scored.epochs],
        [epoch.count for epoch in scored.epochs],
        *(
            states[track].tolist()
            for track in (0, 1)
            for states in (scored.provisional, scored.final)
        ),
        *(
            probabilities[track].tolist()
            for track in (0, 1)
            for probabilities in (scored.provisional_probability, scored.final_probability)
        ),
        scored.warming_up.tolist(),
    )
    for row, offset in zip(rows, recording.utc_offsets, strict=True):
        yield row, zone or _fixed_zone(offset)


def format_number(value: float | None) -> str:
    if value is None or value != value:
        return ""
    return str(int(value)) if value == int(value) else repr(value)


@cache
def _fixed_zone(offset_seconds: int) -> tzinfo:
    return timezone(timedelta(seconds=offset_seconds))
