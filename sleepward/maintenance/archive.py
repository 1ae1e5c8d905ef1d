"""Everything held on one subject, as a ZIP archive of CSV and JSON."""

import io
import json
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import Any, TextIO

from ingest.messages.epochs import message_body
from ingest.messages.raw import raw_body
from sleepward.maintenance import wear
from sleepward.reports import csv_tables, event_views, views
from sleepward.reports.scored_table import write_table
from sleepward.runtime.context import ReadTransaction
from storage.tables import audit, counter_readings, exclusions, raw, summaries
from storage.tables import epochs as epoch_store
from storage.tables.epochs import END_OF_TIME, time_after
from storage.tables.erasures import WearSpan
from storage.tables.rescores import late_times
from storage.tables.subjects import Subject
from stream_scoring.epochs import PLAIN_READINGS, Epoch, unbroken_runs
from stream_scoring.raw.samples import OpenEpoch, Samples

VERSION = 1
_EPOCHS_AT_ONCE = 10_000
_GUIDE = """\
Everything that Sleepward holds on one person. Sleepward is not a medical device.

resident.json    Who they are, their settings, their devices, times away and excluded nights
readings.csv     What their device measured, one row for each epoch
states.csv       The sleep and rest states worked out for each epoch
nights.csv       One row for each night
rhythms.csv      One row for each day, about the seven days up to it
alerts.csv       The alerts about them
notes.csv        What staff wrote about those alerts
summaries.json   Nights, rhythms and alerts in full, with naps and with provisional nights
diary.csv        Bed and get-up times that staff entered
events.csv       Events that staff recorded, such as a new medicine
audit.csv        Who did what about them
unscored.jsonl   Messages and raw samples that are not epochs yet, or were rejected

Times are ISO 8601 in the site's zone, and Unix seconds in unscored.jsonl. An empty cell is a
missing value. Text that a spreadsheet would run as a formula has an apostrophe in front.
"""


def write_archive(tx: ReadTransaction, subject: Subject, file: Path) -> None:
    db, key, zone = tx.db, subject.key, tx.zone(subject.site)
    spans = wear.spans_of(db, subject)

    def iso(time: int) -> str | None:
        return datetime.fromtimestamp(time, zone).isoformat() if 0 < time < END_OF_TIME else None

    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:

        @contextmanager
        def member(name: str) -> Iterator[TextIO]:
            entry = zipfile.ZipInfo(name, datetime.fromtimestamp(tx.time, zone).timetuple()[:6])
            entry.compress_type, entry.external_attr = zipfile.ZIP_DEFLATED, 0o100600 << 16
            with io.TextIOWrapper(
                archive.open(entry, "w", force_zip64=True), "utf-8", newline=""
            ) as out:
                yield out

        def add_csv(name: str, columns: Iterable[str], rows: Iterable[dict[str, Any]]) -> None:
            with member(name) as out:
                csv_tables.write_csv(tuple(columns), rows, out)

        def add_json(name: str, value: object) -> None:
            with member(name) as out:
                json.dump(value, out, indent=2, ensure_ascii=False)

        with member("README.txt") as out:
            out.write(_GUIDE)
        devices = [
            {"device": s.device, "since": iso(s.since), "until": iso(s.until)} for s in spans
        ]
        about = {"archive_version": VERSION, "exported_at": iso(tx.time), "timezone": zone.key}
        history = {
            "devices": devices,
            "away": views.away(tx, subject),
            "excluded_nights": exclusions.excluded_nights(db, key),
        }
        add_json("resident.json", about | views.resident(tx, subject) | history)

        features = dict.fromkeys(
            f"feature_{name}" for epoch in _epochs(tx, key) for name in epoch.features or ()
        )
        late = set(late_times(db, key, 0))
        readings = (
            epoch._asdict()
            | {"time": iso(epoch.time), "epoch_seconds": epoch.seconds, "late": epoch.time in late}
            | {"feature": epoch.features}
            for epoch in _epochs(tx, key)
        )
        add_csv(
            "readings.csv", ("time", *PLAIN_READINGS, "epoch_seconds", "late", *features), readings
        )
        with member("states.csv") as out:
            write_table(((row, zone) for row in epoch_store.scored_rows(db, key)), out)
        tables = {name: views.table(tx, subject, name) for name in views.TABLES}
        for name, rows in tables.items():
            with member(f"{name}.csv") as out:
                views.write_table_csv(name, rows, out)
        notes = (
            {"alert": alert["id"]} | note for alert in tables["alerts"] for note in alert["notes"]
        )
        add_csv("notes.csv", ("alert", "time", "who", "outcome", "note"), notes)
        nights = [night.as_json(zone) for night in summaries.read_all_nights(db, key)]
        add_json("summaries.json", {**tables, "nights": nights})
        diary = (
            {"bed_time": iso(bed_time), "get_up_time": iso(get_up_time)}
            for bed_time, get_up_time in summaries.read_diary(db, key, 0)
        )
        add_csv("diary.csv", ("bed_time", "get_up_time"), diary)
        add_csv("events.csv", event_views.COLUMNS, event_views.events(tx, subject))
        entries = (
            entry._asdict() | {"time": iso(entry.time), "detail": json.dumps(entry.detail)}
            for entry in reversed(audit.list_entries(db, [subject.site], subject=subject.id))
        )
        add_csv("audit.csv", ("time", "who", "action", "detail"), entries)
        with member("unscored.jsonl") as out:
            for span in spans:
                for kind, message in _unscored(tx, subject.site, span):
                    line = {"kind": kind, "device": span.device, "message": message}
                    out.write(json.dumps(line) + "\n")


def _epochs(tx: ReadTransaction, key: int) -> Iterator[Epoch]:
    start = 0
    while start < END_OF_TIME:
        end = time_after(tx.db, key, start, _EPOCHS_AT_ONCE)
        yield from epoch_store.read_epochs(tx.db, key, start, end)
        start = end


def _unscored(tx: ReadTransaction, site: str, span: WearSpan) -> Iterator[tuple[str, object]]:
    for table in ("held_messages", "queued_messages"):
        for waiting in wear.messages_in(tx.db, table, site, span):
            if not waiting.theirs:
                yield "waiting", waiting.payload.decode(errors="backslashreplace")
            for run in unbroken_runs(waiting.theirs, len(waiting.theirs)):
                yield "waiting", message_body(run)
    for chunk in raw.chunks_between(tx.db, site, *span):
        yield "raw", raw_body(*chunk)
    for slot in raw.open_slots_between(tx.db, site, *span):
        values = OpenEpoch.unpacked(slot.packed or b"").values.astype(float)
        yield "raw", raw_body(Samples(slot.time, slot.rate_hz, values), slot.seconds)
    for reading in counter_readings.between(tx.db, site, *span):
        yield "waiting", message_body([reading]) | {"counts_are_totals": {}}
    for letter in wear.rejected_messages(tx.db, site, span):
        yield "rejected", letter.as_json()
