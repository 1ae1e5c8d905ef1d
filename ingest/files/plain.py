"""The plain recording: a table with `time` and `count`."""

from zoneinfo import ZoneInfo

import numpy as np

from ingest.files.grid import lay_out
from ingest.files.table import BLANKS, Table, find_table, flag, number
from ingest.files.times import TimeReader
from stream_scoring.epochs import MAX_COUNT, Epoch
from stream_scoring.recording import Recording

_HEADINGS = {
    "time": ("timestamp", "datetime", "date_time", "time"),
    "date": ("date",),
    "count": ("count", "counts", "activity", "axis1"),
    "off_wrist": ("off_wrist", "offwrist"),
    "marker": ("marker",),
    "heart_rate": ("heart_rate",),
    "light": ("light", "lux"),
}
_LABELS = {"sleep": ("sleep",), "rest": ("rest",)}


def read_plain(text: str, zone: ZoneInfo | None, *, labels: bool) -> Recording:
    table = find_table(text, _HEADINGS | _LABELS if labels else _HEADINGS, ("time", "count"))
    _join_date_and_time(table)
    times, offsets = zip(*table.parse("time", TimeReader(zone)), strict=True)
    absent = [None] * len(times)
    counts = table.parse("count", _count)
    off_wrist, marker = (
        table.parse(name, flag) if name in table.columns else absent
        for name in ("off_wrist", "marker")
    )
    heart_rate, light = (
        table.parse(name, _reading) if name in table.columns else absent
        for name in ("heart_rate", "light")
    )

    layout = lay_out(np.array(times))
    epochs = [
        Epoch(time, seconds, None)
        if row is None
        else Epoch(
            time, seconds, counts[row], off_wrist[row], marker[row], heart_rate[row], light[row]
        )
        for time, seconds, row in layout
    ]
    rows = np.array([-1 if row is None else row for _, _, row in layout])
    last_with_a_row = np.maximum.accumulate(np.where(rows >= 0, np.arange(len(rows)), 0))
    return Recording(
        epochs,
        utc_offsets=np.array(offsets)[rows[last_with_a_row]].tolist(),
        labels={
            name: np.array([*table.parse(name, flag), None], np.float64)[rows]
            for name in _LABELS
            if name in table.columns
        },
    )


def _join_date_and_time(table: Table) -> None:
    times = table.columns["time"]
    if "date" in table.columns and ":" in times[0][:3]:
        times[:] = map(" ".join, zip(table.columns["date"], times, strict=True))


def _count(cell: str) -> float | None:
    count = number(cell)
    if count is not None and count > MAX_COUNT:
        raise ValueError(f"is above the limit of {MAX_COUNT:g}")
    return count


def _reading(cell: str) -> float | None:
    # Devices write -1 for a sensor that had nothing to say.
    return None if cell.startswith("-") or cell.lower() in BLANKS else number(cell)
