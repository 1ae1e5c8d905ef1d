"""Detects a file's format from its content, and calls that format's reader."""

import re

from ingest.files.formats import actilife, actiware, acttrust, awd, plain, raw
from ingest.files.options import FileOptions
from ingest.files.readings import Readings
from ingest.files.table import UnknownFormatError
from ingest.files.text import decode
from stream_scoring.errors import InputError

_HEAD_CHARACTERS = 8192


def read_any(data: bytes, options: FileOptions, *, labels: bool) -> Readings:
    # Readers with a library of their own are imported only when they are needed.
    if data.startswith(b"SQLite format 3\0"):
        from ingest.files.formats.agd import read_agd

        return read_agd(data, options)
    if data.startswith(b"\x93NUMPY"):
        return raw.read_runs(data, options, labels=labels)
    if data.startswith(b"PK\x03\x04"):
        return _read_workbook(data, options, labels=labels)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("is an old or a password-protected Office file; save it as xlsx or CSV")
    return _read_text(decode(data), options, labels=labels)


def _read_workbook(data: bytes, options: FileOptions, *, labels: bool) -> Readings:
    from ingest.files.formats.xlsx import sheets_as_text

    refusals: list[InputError] = []
    for text in sheets_as_text(data):
        try:
            return _read_text(text, options, labels=labels)
        except UnknownFormatError as error:
            refusals.append(error)
    raise refusals[0] if refusals else InputError("is a workbook without sheets")


def _read_text(text: str, options: FileOptions, *, labels: bool) -> Readings:
    head = text[:_HEAD_CHARACTERS]
    if re.search(r"<motionfile\b", head, re.IGNORECASE):
        from ingest.files.formats.mtn import read_mtn

        return read_mtn(text, options)
    if actiware.is_actiware(head):
        return actiware.read_actiware(text, options, labels=labels)
    if actilife.is_actilife(head):
        return actilife.read_actilife(text, options, labels=labels)
    if acttrust.is_acttrust(head):
        return acttrust.read_acttrust(text, options, labels=labels)
    if awd.is_awd(head):
        return awd.read_awd(text, options)
    if header := raw.find_raw_header(head):
        return raw.read_raw_table(text, header, options)
    return plain.read_plain(text, options, labels=labels)
