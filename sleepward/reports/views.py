"""What the API and the command line show, as plain values."""

from collections.abc import Iterable
from dataclasses import fields
from datetime import datetime
from itertools import zip_longest
from typing import Any, Literal, TextIO, get_args

from sleepward.processing.aggregation import policy_of
from sleepward.reports import csv_tables
from sleepward.runtime.context import ReadTransaction
from storage.queries.listings import page_of_devices
from storage.tables import audit
from storage.tables import devices as device_store
from storage.tables.accounts import Sites
from storage.tables.alert_notes import notes_of, outcome_of
from storage.tables.alerts import list_alerts
from storage.tables.epochs import END_OF_TIME
from storage.tables.exclusions import away_spans
from storage.tables.subjects import Subject, page_of_subjects, subject_by_key
from storage.tables.summaries import read_nights, read_rhythms
from stream_scoring.daily.alerts import Alert
from stream_scoring.daily.records import Record
from stream_scoring.errors import NotFoundError

Json = dict[str, Any]
SummaryTable = Literal["nights", "rhythms", "alerts"]
TABLES: tuple[SummaryTable, ...] = get_args(SummaryTable)

_COLUMNS = csv_tables.COLUMNS | {"alerts": tuple(field.name for field in fields(Alert))}


def resident(tx: ReadTransaction, subject: Subject) -> Json:
    policy = policy_of(tx, subject)
    return {
        "site": subject.site,
        "id": subject.id,
        "display_name": subject.display_name,
        "room": subject.room,
        "unit": subject.unit,
        "device": device_store.device_of(tx.db, subject, tx.time),
        "enrolled": bool(subject.enrolled),
        "watched": bool(subject.watched),
        "discharged_at": iso(tx, subject.site, subject.discharged_at),
        "away_since": iso(tx, subject.site, subject.away_since),
        "scorer": subject.scorer,
        "rest_scorer": subject.rest_scorer,
        "active_at_night": policy.active_at_night,
        "not_up": policy.not_up,
    }


def away(tx: ReadTransaction, subject: Subject) -> list[Json]:
    return [
        {
            "since": iso(tx, subject.site, since),
            "until": iso(tx, subject.site, until if until < END_OF_TIME else None),
        }
        for since, until in away_spans(tx.db, subject.key)
    ]


def devices(
    tx: ReadTransaction, sites: Sites = None, after: str = "", limit: int = -1
) -> list[Json]:
    listed = []
    for device in page_of_devices(tx.db, sites, after, limit):
        key = device_store.wearer_of(tx.db, device.site, device.id, tx.time)
        wearer = subject_by_key(tx.db, key) if key else None
        listed.append(
            {
                "site": device.site,
                "id": device.id,
                "resident": wearer.id if wearer and wearer.enrolled else None,
                "heard_at": iso(tx, device.site, device.heard_at),
                "data_until": iso(tx, device.site, device.newest),
                "battery_percent": device.battery,
                "reports_every_minutes": device.report_seconds // 60,
                "clock_wrong": device.clock_error is not None,
                "silent": bool(device.silent) or device_store.is_site_silent(tx.db, device.site),
            }
        )
    return listed


def assignments(tx: ReadTransaction, site: str, device: str) -> list[Json]:
    """Who wore a device when, oldest first. The first may have no start."""
    if device_store.get_device(tx.db, site, device) is None:
        raise NotFoundError(f"site {site!r} has no device {device!r}")
    steps = device_store.assignments_of(tx.db, site, device)
    wearers = [subject_by_key(tx.db, step.subject) for step in steps]
    return [
        {
            "resident": wearer.id if wearer.enrolled else None,
            "since": iso(tx, site, step.since or None),
            "until": iso(tx, site, following.since if following else None),
        }
        for wearer, step, following in zip_longest(wearers, steps, steps[1:])
    ]


def alerts(tx: ReadTransaction, found: list[Alert]) -> list[Json]:
    """`answered_by` is who put the alert in its present state, if a person did."""
    names = audit.who_answered(tx.db, found)
    notes = notes_of(tx.db, [alert.id for alert in found])
    rows = []
    for alert in found:
        own = notes.get(alert.id, [])
        answer = {
            "answered_by": names.get(alert.id),
            "outcome": outcome_of(own),
            "notes": [note._asdict() | {"time": iso(tx, alert.site, note.time)} for note in own],
        }
        rows.append(alert.as_json(tx.zone(alert.site)) | answer)
    return rows


def check_place(tx: ReadTransaction, site: str, unit: str) -> None:
    """An empty report about a misspelt place would read as if all were well."""
    if not page_of_subjects(tx.db, [site], "", 1, unit):
        where = f"unit {unit!r} of site {site!r}" if unit else f"site {site!r}"
        raise NotFoundError(f"{where} has no residents")


def audit_entry(tx: ReadTransaction, entry: audit.AuditEntry) -> Json:
    return entry._asdict() | {"time": iso(tx, entry.site or "", entry.time)}


def table(tx: ReadTransaction, subject: Subject, name: SummaryTable) -> list[Json]:
    records: Iterable[Record]
    if name == "nights":
        records = read_nights(tx.db, subject.key)
    elif name == "rhythms":
        records = read_rhythms(tx.db, subject.key)
    else:
        return alerts(tx, list_alerts(tx.db, subject.site, subject.id)[::-1])
    return [record.as_json(tx.zone(subject.site)) for record in records]


def write_table_csv(name: SummaryTable, rows: list[Json], out: TextIO) -> None:
    csv_tables.write_csv(_COLUMNS[name], rows, out)


def iso(tx: ReadTransaction, site: str, time: int | None) -> str | None:
    return None if time is None else datetime.fromtimestamp(time, tx.zone(site)).isoformat()
