"""Raw acceleration as text: a table of three axes, read a part at a time."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from ingest.files.cells import map_cells, sensor_value
from ingest.files.columns import drop_footer, drop_units, headings, is_named
from ingest.files.options import DateOrder, FileOptions
from ingest.files.readings import Readings
from ingest.files.sample_blocks import Block, read_blocks
from ingest.files.sample_times import Cells, SampleTimes
from ingest.files.table import Header, Names, find_header, read_table
from ingest.files.text import lines_of
from ingest.files.time_columns import first_columns, kind_of
from ingest.files.wearers import WearerFilter, with_id_columns
from stream_scoring.errors import InputError
from stream_scoring.operators import Floats, Ints

AXIS_HEADINGS: Names = {
    axis: (
        axis,
        *(f"{word} {axis}" for word in ("acc", "accel", "acceleration", "accelerometer", "a")),
    )
    for axis in "xyz"
}
_GYROSCOPE = {
    f"g{axis}": tuple(f"{word} {axis}" for word in ("g", "gyr", "gyro", "gyroscope"))
    for axis in "xyz"
}
_CHANNELS = ("light", "marker", "temperature")
_SORTED_ROWS = 10_000_000  # the first rows may be in any order
_BLOCK_ROWS = 500_000
_LONGEST_TIME = 48
_MOST_NOTES = 5  # each part of the file has its own


@dataclass(frozen=True)
class RawTable:
    """What the top of a file tells about its rows. Without times they follow from `start`."""

    header: Header
    rate_hz: float | None = None
    start: float = 0
    default_order: DateOrder | None = None
    utc_offset: int | None = None
    zeros_are_missing: bool = False


class _Rows(NamedTuple):
    lines: Ints
    times: Cells | None
    numbers: dict[str, Floats]


def find_raw_table(head: str, options: FileOptions) -> RawTable | None:
    """None for a table that has counts, in a column of their own or in x, y and z."""
    names = {name: headings(options)[name] for name in ("time", "date")}
    names |= {"count": headings(FileOptions())["count"], **AXIS_HEADINGS, **_GYROSCOPE}
    names["temperature"] = ("temperature", "skin temperature")
    header = find_header(head, names, lambda places: set("xyz") <= set(places))
    if header is None or "count" in header.places:
        return None
    columns = dict(enumerate(first_columns(head, header)))
    if "time" not in header.places:
        timed = [at for at, cells in columns.items() if kind_of(cells) == "timestamp"]
        if not timed or options.time_column:
            return None
        header.places["time"] = timed[0]
    axes = chain.from_iterable(columns.get(header.places[axis], []) for axis in "xyz")
    if _are_epochs(columns.get(header.places["time"], [])):
        if options.count_column:
            return None
        if all(map(str.isdigit, axes)):
            raise InputError(
                "has x, y and z a second or more apart, so they are not raw acceleration; "
                "if they are counts, give --count-column Y (ActiGraph's axis 1) or vm"
            )
    return RawTable(header)


def read_raw_table(
    parts: Iterable[str], table: RawTable, options: FileOptions, zone: ZoneInfo | None
) -> Readings:
    """`parts` is the file's text, cut between lines."""
    header, wearers, notes = (
        with_id_columns(table.header),
        WearerFilter(options.wearer),
        list[str](),
    )
    rows = (each for each in _parsed(parts, header, wearers, notes) if len(each.lines))
    # A raw message has no light, temperature or button, so only a bare table is replayed as one.
    keep_samples = table.rate_hz is None and not header.places.keys() & set(_CHANNELS)
    try:
        blocks = _blocks(rows, table, options)
        readings = read_blocks(
            blocks, options, zone, table.rate_hz, table.utc_offset, keep_samples=keep_samples
        )
    except InputError:
        if options.wearer is not None:
            wearers.finish()
        raise
    readings.notes += wearers.finish() + notes[:_MOST_NOTES]
    if wearers.is_found:
        readings.options_used.add("wearer")
    if is_named(header, "time", options.time_column):
        readings.options_used.add("time_column")
    return readings


def _are_epochs(times: list[str]) -> bool:
    """Whether no two of the times lie in one second."""
    seconds = {
        re.sub(r"(?<=:\d\d)[.,]\d+|(?<=:\d\d):\d{3}|[.,]\d+$|(?<=^\d{10})\d+", "", at)
        for at in times
    }
    return len(seconds) == len(times) > 1


def _blocks(parts: Iterator[_Rows], table: RawTable, options: FileOptions) -> Iterator[Block]:
    clock, counted = SampleTimes(options, table.default_order), 0

    def block(rows: _Rows) -> Block:
        nonlocal counted
        if rows.times is None:
            assert table.rate_hz
            times = table.start + (counted + np.arange(len(rows.lines))) / table.rate_hz
            counted += len(times)
        else:
            clock.learn_dates(rows.times, rows.lines)
            times = clock.read(rows.times, rows.lines)
        axes = [*"xyz", *(_GYROSCOPE if _GYROSCOPE.keys() <= rows.numbers.keys() else ())]
        values = np.column_stack([rows.numbers[axis] for axis in axes])
        if table.zeros_are_missing:
            values[~values.any(axis=1)] = np.nan
        channels = {name: (times, rows.numbers[name]) for name in _CHANNELS if name in rows.numbers}
        return Block(times, values, channels, clock.utc_offset)

    if table.rate_hz is None:  # a device's own export is in order, and states its date format
        first: list[_Rows] = []
        for rows in parts:
            assert rows.times is not None
            clock.learn_dates(rows.times, rows.lines)
            first.append(rows)
            if sum(len(each.lines) for each in first) >= _SORTED_ROWS:
                break
        yield from _sorted([block(first.pop(0)) for _ in range(len(first))])
    yield from map(block, parts)


def _sorted(blocks: list[Block]) -> Iterator[Block]:
    if not blocks:
        return
    times = np.concatenate([block.times for block in blocks])
    values = np.concatenate([block.values for block in blocks])
    channels = {
        name: np.concatenate([block.channels[name][1] for block in blocks])
        for name in blocks[0].channels
    }
    utc_offset, order = blocks[0].utc_offset, np.argsort(times, kind="stable")
    blocks.clear()
    for first in range(0, len(order), _BLOCK_ROWS):
        rows = order[first : first + _BLOCK_ROWS]
        own = {name: (times[rows], cells[rows]) for name, cells in channels.items()}
        yield Block(times[rows], values[rows], own, utc_offset)


def _parsed(
    parts: Iterable[str], header: Header, wearers: WearerFilter, notes: list[str]
) -> Iterator[_Rows]:
    lines_before, to_skip = 0, header.line
    for text in parts:
        lines = list(lines_of(text))
        skipped = min(to_skip, len(lines))
        to_skip, lines_before, lines = to_skip - skipped, lines_before + skipped, lines[skipped:]
        rows = _parse_clean(lines, lines_before, header)
        if rows is None:
            rest = "\n".join(lines) + "\n" * text.endswith(("\n", "\r"))
            rows = _parse_any(rest, lines_before, header, wearers, notes)
        lines_before += len(lines)
        yield rows


def _parse_clean(lines: list[str], lines_before: int, header: Header) -> _Rows | None:
    """The fast path. None unless every row is whole and all numbers."""
    names, delimiter = list(header.places), header.delimiter
    text, width = "\n".join(lines), len(header.cells)
    is_even = text.count(delimiter) == len(lines) * (width - 1)
    has_ids = any(name.startswith(("person ", "device ")) for name in names)
    has_footer = not re.match(r"\W*\d", "".join(lines[-1:]))
    if has_ids or has_footer or not (is_even and text.isascii()):
        return None
    kinds = [(name, f"S{_LONGEST_TIME}" if name in ("time", "date") else "f8") for name in names]
    try:
        cells = np.loadtxt(
            lines if delimiter == "," else text.replace(",", ".").split("\n"),
            kinds,
            comments=None,
            delimiter=delimiter,
            usecols=list(header.places.values()),
            quotechar='"',
            ndmin=1,
        )
    except ValueError:
        return None
    numbers = {name: cells[name].copy() for name, kind in kinds if kind == "f8"}
    if len(cells) != len(lines) or any(np.isinf(values).any() for values in numbers.values()):
        return None
    times = _joined_times({name: cells[name] for name, kind in kinds if kind != "f8"})
    return _Rows(lines_before + 1 + np.arange(len(lines)), times, numbers)


def _parse_any(
    text: str, lines_before: int, header: Header, wearers: WearerFilter, notes: list[str]
) -> _Rows:
    table = read_table(text, header._replace(line=0), lines_before)
    if lines_before == header.line:
        drop_units(table)
    notes += drop_footer(table)
    wearers.apply(table)
    cells: dict[str, Cells] = {
        name: np.array([cell.encode()[:_LONGEST_TIME] for cell in table.columns.pop(name)], "S")
        for name in ("time", "date")
        if name in table.columns
    }
    numbers = {
        name: map_cells(table, name, sensor_value, notes if name in _CHANNELS else None)
        for name in table.columns
    }
    return _Rows(np.array(table.lines, np.int64), _joined_times(cells), numbers)


def _joined_times(cells: dict[str, Cells]) -> Cells | None:
    if "time" not in cells or not len(cells["time"]):
        return None
    times = np.strings.strip(cells["time"])
    if "date" in cells and b":" in times[0][:3]:
        times = np.strings.add(np.strings.add(cells["date"], b" "), times)
    return times.astype(f"S{max(1, np.strings.str_len(times).max())}")
