"""What the API and the command line show, as plain values."""

from collections.abc import Iterable
from dataclasses import fields
from datetime import datetime
from typing import Any, Literal, TextIO, get_args

from sleepward import report_csv
from sleepward.service.home import View
from sleepward.service.review import policy_of
from storage import audit
from storage import devices as device_store
from storage.accounts import Sites
from storage.alerts import list_alerts
from storage.roster import page_of_devices
from storage.subjects import Subject, subject_by_key
from storage.summaries import read_nights, read_rhythms
from stream_scoring.alerts import Alert
from stream_scoring.daily.records import Record

Json = dict[str, Any]
Table = Literal["nights", "rhythms", "alerts"]
TABLES: tuple[Table, ...] = get_args(Table)

_COLUMNS = {
    "nights": report_csv.NIGHT_COLUMNS,
    "rhythms": report_csv.RHYTHM_COLUMNS,
    "alerts": tuple(field.name for field in fields(Alert)),
}


def resident(view: View, subject: Subject) -> Json:
    policy = policy_of(view, subject)
    candidates = device_store.devices_ever_assigned_to(view.db, subject.key)
    worn = (
        device
        for device in candidates
        if device_store.wearer_of(view.db, subject.site, device, view.time) == subject.key
    )
    return {
        "site": subject.site,
        "id": subject.id,
        "display_name": subject.display_name,
        "room": subject.room,
        "device": next(worn, None),
        "enrolled": bool(subject.enrolled),
        "watched": bool(subject.watched),
        "discharged_at": iso(view, subject.site, subject.discharged_at),
        "scorer": subject.scorer,
        "rest_scorer": subject.rest_scorer,
        "active_at_night": policy.active_at_night,
        "not_up": policy.not_up,
    }


def devices(view: View, sites: Sites = None, after: str = "", limit: int = -1) -> list[Json]:
    listed = []
    for device in page_of_devices(view.db, sites, after, limit):
        key = device_store.wearer_of(view.db, device.site, device.id, view.time)
        wearer = subject_by_key(view.db, key) if key else None
        listed.append(
            {
                "site": device.site,
                "id": device.id,
                "resident": wearer.id if wearer and wearer.enrolled else None,
                "heard_at": iso(view, device.site, device.heard_at),
                "data_until": iso(view, device.site, device.newest),
                "battery_percent": device.battery,
                "silent": bool(device.silent) or device_store.is_site_silent(view.db, device.site),
            }
        )
    return listed


def alerts(view: View, found: list[Alert]) -> list[Json]:
    """`answered_by` is who acknowledged, snoozed or ended it, if that is how it stands."""
    names = audit.who_answered(view.db, found)
    return [
        alert.as_json(view.zone(alert.site)) | {"answered_by": names.get(alert.id)}
        for alert in found
    ]


def audit_entry(view: View, entry: audit.Entry) -> Json:
    return entry._asdict() | {"time": iso(view, entry.site or "", entry.time)}


def table(view: View, subject: Subject, name: Table) -> list[Json]:
    records: Iterable[Record]
    if name == "nights":
        records = read_nights(view.db, subject.key)
    elif name == "rhythms":
        records = read_rhythms(view.db, subject.key)
    else:
        records = reversed(list_alerts(view.db, subject.site, subject.id))
    return [record.as_json(view.zone(subject.site)) for record in records]


def write_table_csv(name: Table, rows: list[Json], out: TextIO) -> None:
    report_csv.write_csv(_COLUMNS[name], rows, out)


def iso(view: View, site: str, time: int | None) -> str | None:
    return None if time is None else datetime.fromtimestamp(time, view.zone(site)).isoformat()
