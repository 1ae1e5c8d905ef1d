"""GENEActiv's raw CSV: 100 lines of properties, then rows without headings."""

import re
from contextlib import suppress
from itertools import islice

from ingest.files.formats.raw_table import RawTable
from ingest.files.table import MAX_TITLE_LINES, Header, split
from ingest.files.text import lines_of
from ingest.files.timestamps import is_timestamp, utc_offset
from stream_scoring.errors import InputError

_COLUMNS = ("time", "x", "y", "z", "light", "marker", "temperature")
_EPOCH_COLUMNS = 12
_GAP = r"[ \t:,;|\"]*"


def is_geneactiv_csv(head: str) -> bool:
    return bool(re.search(f"device type{_GAP}geneactiv", head, re.IGNORECASE))


def geneactiv_table(head: str) -> RawTable:
    for number, line in enumerate(islice(lines_of(head), MAX_TITLE_LINES)):
        delimiter = next((mark for mark in ";\t|" if mark in line), ",")
        cells = split(line, delimiter)
        filled = len(split(line.rstrip(delimiter + ' "'), delimiter))
        if filled >= 4 and is_timestamp(cells[0].strip()):
            if filled >= _EPOCH_COLUMNS:
                raise InputError("is a GENEActiv file of epoch means; give its .bin or raw CSV")
            places = {name: place for place, name in enumerate(_COLUMNS[:filled])}
            header = Header(number, delimiter, ["-"] * len(cells), places)
            return RawTable(header, stated_rate(head), utc_offset=stated_offset(head))
    raise InputError("has a GENEActiv header but no rows")


def stated_rate(head: str) -> float | None:
    found = re.search(rf"measurement frequency{_GAP}(\d+(?:[.,]\d+)?)", head, re.IGNORECASE)
    return float(found[1].replace(",", ".")) if found else None


def stated_offset(head: str) -> int | None:
    if found := re.search(rf"time zone{_GAP}GMT ?([+-][\d:]+)", head, re.IGNORECASE):
        with suppress(ValueError):
            return int(utc_offset(found[1]))
    return None
