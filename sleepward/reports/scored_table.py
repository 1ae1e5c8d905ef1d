"""The scored table, as `score` and `export` both print it."""

from collections.abc import Iterable, Iterator
from datetime import datetime, timedelta, timezone, tzinfo
from functools import cache, lru_cache
from itertools import islice
from typing import TextIO

from storage.tables.epochs import ScoredRow
from stream_scoring.epochs import STATE_NAMES, State, Track
from stream_scoring.offline.recording import Recording, ScoredRecording

_NAMES = dict[int | None, str](enumerate(STATE_NAMES)) | {None: ""}
_REST: dict[int | None, str] = {State.WAKE: "0", State.SLEEP: "1"}


def write_table(rows: Iterable[tuple[ScoredRow, tzinfo]], out: TextIO) -> None:
    out.write(",".join(ScoredRow._fields) + "\n")
    lines = (_line(row, zone) for row, zone in rows)
    while chunk := "".join(islice(lines, 5000)):
        out.write(chunk)


def _line(row: ScoredRow, zone: tzinfo) -> str:
    """No cell is free text, so none needs quoting."""
    cells = (
        datetime.fromtimestamp(row.time, zone).isoformat(),
        format_number(row.count),
        STATE_NAMES[row.provisional],
        _NAMES[row.final],
        _REST.get(row.rest_provisional, ""),
        _REST.get(row.rest_final, ""),
        *map(format_number, row[6:10]),
        "1" if row.warming_up else "0",
        _NAMES[row.experimental_stage_provisional],
        _NAMES[row.experimental_stage_final] + "\n",
    )
    return ",".join(cells)


def recording_rows(
    recording: Recording, scored: ScoredRecording, zone: tzinfo | None
) -> Iterator[tuple[ScoredRow, tzinfo]]:
    """Times are in `zone` if there is one, and otherwise as the file wrote them."""
    rows = map(
        ScoredRow,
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
        *scored.provisional[Track.STAGE :].tolist(),
        *scored.final[Track.STAGE :].tolist(),
    )
    for row, offset in zip(rows, recording.utc_offsets, strict=True):
        yield row, zone or fixed_zone(offset)


@lru_cache(maxsize=4096)
def format_number(value: float | None) -> str:
    if value is None or value != value:
        return ""
    return str(int(value)) if value == int(value) else repr(value)


@cache
def fixed_zone(offset_seconds: int) -> tzinfo:
    return timezone(timedelta(seconds=offset_seconds))
