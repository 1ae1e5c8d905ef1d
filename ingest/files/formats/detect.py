"""Detects a file's format from its content, and calls that format's reader."""

import re
import zipfile
from zoneinfo import ZoneInfo

from ingest.files.content import Content
from ingest.files.formats import (
    actical,
    actilife,
    actiware,
    acttrust,
    awd,
    centrepoint,
    cwa_bin,
    empatica,
    fitabase,
    geneactiv,
    gt3x,
    plain,
    runs,
)
from ingest.files.formats.raw_table import RawTable, find_raw_table, read_raw_table
from ingest.files.options import FileOptions
from ingest.files.readings import Readings
from ingest.files.table import UnknownFormatError
from ingest.files.text import decode, decode_head, decode_parts
from stream_scoring.errors import InputError

_HEAD_CHARACTERS = 8192
_TABLE_READERS = (
    (actiware.is_actiware, actiware.read_actiware),
    (actical.is_actical, actical.read_actical),
    (actilife.is_actilife, actilife.read_actilife),
    (acttrust.is_acttrust, acttrust.read_acttrust),
    (centrepoint.is_centrepoint, centrepoint.read_centrepoint),
    (empatica.is_empatica, empatica.read_empatica),
)


def read_any(
    content: Content, options: FileOptions, zone: ZoneInfo | None, *, labels: bool
) -> Readings:
    head = content.head
    if head.startswith(b"SQLite format 3\0"):
        return _read_database(content.whole(), options)
    if head.startswith(b"\x93NUMPY"):
        return runs.read_runs(content.whole(), options, labels=labels)
    if head.startswith(b"PK\x03\x04"):
        return _read_archive(content, options, zone, labels=labels)
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("is an old or a password-protected Office file; save it as xlsx or CSV")
    if cwa_bin.is_cwa(head):
        return cwa_bin.read_cwa(content, options, zone)
    if cwa_bin.is_geneactiv_bin(head):
        return cwa_bin.read_geneactiv_bin(content, options, zone)
    if table := _raw_table(decode_head(head), options):
        return read_raw_table(decode_parts(content.blocks()), table, options, zone)
    return _read_epochs(decode(content.whole()), options, labels=labels)


def _read_database(data: bytes, options: FileOptions) -> Readings:
    # Readers with a library of their own are imported only when they are needed.
    from ingest.files.formats import agd, gadgetbridge, sqlite

    with sqlite.database(data) as db:
        if agd.is_agd(db):
            return agd.read_agd(db, options)
        if gadgetbridge.is_gadgetbridge(db):
            return gadgetbridge.read_gadgetbridge(db, options)
    raise InputError("is an SQLite database, but not an ActiGraph AGD file or Gadgetbridge export")


def _read_archive(
    content: Content, options: FileOptions, zone: ZoneInfo | None, *, labels: bool
) -> Readings:
    file = content.seekable()
    try:
        archive = zipfile.ZipFile(file)
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        raise InputError("is a workbook or zip file that is damaged or cut short") from None
    if gt3x.is_gt3x(archive):
        return gt3x.read_gt3x(archive, options, zone, content.report)

    from ingest.files.formats.xlsx import sheets_as_text

    refusals: list[InputError] = []
    for text in sheets_as_text(file):
        try:
            if table := _raw_table(text, options):
                return read_raw_table([text], table, options, zone)
            return _read_epochs(text, options, labels=labels)
        except UnknownFormatError as error:
            refusals.append(error)
    raise refusals[0] if refusals else InputError("is a workbook without sheets")


def _raw_table(text: str, options: FileOptions) -> RawTable | None:
    head = text[:_HEAD_CHARACTERS]
    if actilife.is_actilife(head):
        return actilife.raw_table(text, options)
    if geneactiv.is_geneactiv_csv(head):
        return geneactiv.geneactiv_table(text)
    if any(is_format(head) for is_format, _ in _TABLE_READERS):
        return None
    return find_raw_table(text, options)


def _read_epochs(text: str, options: FileOptions, *, labels: bool) -> Readings:
    head = text[:_HEAD_CHARACTERS]
    if re.search(r"<motionfile\b", head, re.IGNORECASE):
        from ingest.files.formats.mtn import read_mtn

        return read_mtn(text, options)
    for is_format, read in _TABLE_READERS:
        if is_format(head):
            return read(text, options, labels=labels)
    if fitabase.is_fitabase(head):
        return fitabase.read_fitabase(text, options)
    if awd.is_awd(head):
        return awd.read_awd(text, options)
    return plain.read_plain(text, options, labels=labels)
