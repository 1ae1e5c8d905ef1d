"""A roster: a table with a row for each resident. Nothing here checks what the cells say."""

import io
import re
from pathlib import Path
from typing import NamedTuple

from ingest.files.content import read_bytes
from ingest.files.table import BLANKS, Header, find_header, read_table
from ingest.files.text import decode, lines_of
from stream_scoring.errors import InputError

MAX_RESIDENTS = 2000
MAX_BYTES = 4 * 2**20
_HEADINGS = {
    "id": ("id", "resident_id", "subject", "subject_id", "file_number", "resident_number"),
    "name": ("name", "display_name", "full_name", "resident_name", "resident"),
    "first_name": ("first_name", "given_name", "forename"),
    "last_name": ("last_name", "family_name", "surname"),
    "room": ("room", "room_number", "room_no"),
    "unit": ("unit", "corridor", "wing", "ward"),
    "device": ("device", "device_id", "watch", "watch_id", "wearable"),
    "site": ("site", "site_id"),
    "active_at_night": ("active_at_night",),
    "not_up": ("not_up",),
}
_GARBLED = re.compile(r"[^\x00-\x7f]{3}|[ÂÃ][\x80-\xbf]")  # another script, or damaged UTF-8
_QUOTED_CELL = re.compile(r'(?<![^,;\t|\n])"(?:[^"]|"")*+"(?=[,;\t|\r\n]|$)')
_TOTALS = ("total", "totals", "grand total", "sum")
_NAMES = ("name", "first_name", "last_name")


class RosterRow(NamedTuple):
    line: int
    cells: dict[str, str]  # by column, without the empty ones


class Roster(NamedTuple):
    rows: list[RosterRow]
    notes: list[str]  # what was passed over or guessed


def read_roster(path: Path) -> Roster:
    try:
        return _roster(read_bytes(path))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def parse_roster(data: bytes) -> Roster:
    try:
        return _roster(data)
    except InputError as error:
        raise InputError(f"the file: {error}") from None


def _roster(data: bytes) -> Roster:
    texts, notes = _texts(data)
    found = [(text, header) for text in texts if (header := _header(text))]
    if not found:
        raise InputError("has no header row with the column id, and name, room, unit or device")
    if len(found) > 1:
        raise InputError(f"has {len(found)} sheets of residents; put them on one")
    ((text, header),) = found
    table = read_table(text, header)
    if len(table.lines) > MAX_RESIDENTS:
        raise InputError(f"has more than the limit of {MAX_RESIDENTS:,} residents")
    rows = [
        RosterRow(line, _cells({name: cells[place] for name, cells in table.columns.items()}))
        for place, line in enumerate(table.lines)
    ]
    if rows and rows[-1].cells.get("id", "").lower().rstrip(":") in _TOTALS:
        notes.append(f"line {rows.pop().line} is a total, and is passed over")
    return Roster(rows, [*notes, *_passed_over(text, header)])


def _texts(data: bytes) -> tuple[list[str], list[str]]:
    if len(data) > MAX_BYTES:
        raise InputError(f"is larger than the limit of {MAX_BYTES // 2**20} MiB")
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("is an old or a password-protected Office file; save it as xlsx or CSV")
    if data.startswith(b"PK\x03\x04"):
        from ingest.files.formats.xlsx import sheets_as_text

        return list(sheets_as_text(io.BytesIO(data))), []
    text = decode(data)
    # Unlike in a recording, a wrong guess of the code page would show: in someone's name.
    is_guessed = not text.isascii() and text == data.decode("cp1252", errors="replace")
    if "\ufffd" in text or (is_guessed and _GARBLED.search(text)):
        raise InputError("has letters that cannot be read; save it as xlsx, or as CSV in UTF-8")
    guess = "it is not UTF-8, so it is read as Western European: check the names, or save as xlsx"
    unwrapped = _QUOTED_CELL.sub(lambda cell: " ".join(cell[0].splitlines()), text)
    return [unwrapped], [guess] if is_guessed else []


def _header(text: str) -> Header | None:
    return find_header(text, _HEADINGS, lambda places: "id" in places and len(places) > 1)


def _cells(row: dict[str, str]) -> dict[str, str]:
    cells = {name: " ".join(cell.split()) for name, cell in row.items()}
    # Na and Nil are names.
    cells = {
        name: cell
        for name, cell in cells.items()
        if cell.lower() not in BLANKS or (name in (*_NAMES, "id") and cell.isalpha())
    }
    name, first, last = (cells.pop(part, "") for part in _NAMES)
    # Beside one of its parts, the column `name` holds the other.
    whole = name if name and first and last else f"{first or name} {last or (first and name)}"
    if name and (first or last) in name.split():
        whole = name
    return cells | ({"name": whole.strip()} if whole.strip() else {})


def _passed_over(text: str, header: Header) -> list[str]:
    notes = [
        f"the column {cell.strip()[:40]!r} is passed over"
        for place, cell in enumerate(header.cells)
        if cell.strip() and place not in header.places.values()
    ]
    return notes + [
        f"line {number} begins with #, and is passed over"
        for number, line in enumerate(lines_of(text), start=1)
        if number > header.line and re.match(r'\s*"?#(?!N/?[AVBD]\b)', line)
    ]
