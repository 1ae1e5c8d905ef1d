"""Excel workbooks. Each sheet becomes CSV text, so it may hold any of the text formats."""

import csv
import io
import warnings
import zipfile
from collections.abc import Iterator
from datetime import datetime, time, timedelta
from typing import Any, BinaryIO

from openpyxl import load_workbook

from ingest.files.limits import MAX_COLUMNS, MAX_FILE_BYTES, check_unpacked_size
from stream_scoring.errors import InputError

MAX_ROWS = 1_048_576  # Excel's own
MAX_SHEETS = 20


def sheets_as_text(file: BinaryIO) -> Iterator[str]:
    try:
        _check_archive(file)
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions
            workbook = load_workbook(file, read_only=True, data_only=True)
        for sheet in workbook.worksheets[:MAX_SHEETS]:
            with warnings.catch_warnings(action="ignore"):
                text = _as_text(sheet)
            if text.strip():
                yield text
    except InputError:
        raise
    except Exception:  # openpyxl has no error of its own: it fails in a dozen ways
        raise InputError("is a workbook or zip file that is damaged or cut short") from None


def _check_archive(file: BinaryIO) -> None:
    size = file.seek(0, io.SEEK_END)
    with zipfile.ZipFile(file) as archive:
        # zipfile reads no further than the size that a member declares.
        check_unpacked_size(sum(member.file_size for member in archive.infolist()), size)
        if "[Content_Types].xml" not in archive.namelist():
            raise InputError("is a zip archive, not an xlsx workbook; unpack it, or save as xlsx")


def _as_text(sheet: Any) -> str:
    sheet.reset_dimensions()  # some programs state the wrong ones
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    for number, row in enumerate(sheet.iter_rows(max_col=MAX_COLUMNS, values_only=True)):
        if number >= MAX_ROWS or out.tell() > MAX_FILE_BYTES:
            raise InputError(f"has a sheet past the limit of {MAX_ROWS:,} rows, or of its size")
        width = len(row) - row.count(None)
        while row[width:].count(None) < len(row) - width:
            width += 1
        writer.writerow(map(_cell, row[:width]))
    return out.getvalue()


def _cell(value: object) -> str:
    # Excel keeps times as fractions of a day, so they come back a few milliseconds out.
    if isinstance(value, datetime):
        return (value + timedelta(seconds=0.5)).isoformat(" ", "seconds")
    if isinstance(value, time):
        value = timedelta(0, value.second, value.microsecond, 0, value.minute, value.hour)
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return "" if value is None else " ".join(str(value).split())
