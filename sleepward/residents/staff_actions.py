"""What staff change, by the page, the API or a command, together with the record of who did."""

from datetime import datetime

from sleepward.alerts import lifecycle
from sleepward.residents import enrolment
from sleepward.runtime.context import WriteTransaction
from storage.tables import audit, devices
from storage.tables.subjects import Subject, get_subject, subject_by_key
from stream_scoring.daily.alerts import Action, Alert
from stream_scoring.daily.records import DiaryEntry

_PERSONAL = ("display_name", "room", "unit")


def enrol(
    tx: WriteTransaction, who: str, site: str, resident_id: str, details: enrolment.Details
) -> Subject:
    before = get_subject(tx.db, site, resident_id)
    subject = enrolment.enrol(tx, site, resident_id, details)
    detail = details.model_dump(exclude_none=True, exclude=set(_PERSONAL))
    for field in _PERSONAL:
        if getattr(subject, field) != getattr(before, field, None):
            detail[field] = "changed"
    was_here = before and before.enrolled and not before.discharged_at
    _record(tx, who, "resident.change" if was_here else "resident.enrol", subject, **detail)
    return subject


def discharge(tx: WriteTransaction, who: str, resident: Subject, at: int | None = None) -> Subject:
    discharged = enrolment.discharge(tx, resident, at)
    if not resident.discharged_at:
        _record(tx, who, "resident.discharge", resident, at=_iso(tx, resident.site, at))
    return discharged


def add_diary(tx: WriteTransaction, who: str, resident: Subject, entries: list[DiaryEntry]) -> None:
    enrolment.add_diary(tx, resident, entries)
    _record(tx, who, "resident.diary", resident, entries=len(entries))


def assign(
    tx: WriteTransaction, who: str, resident: Subject, device: str, since: int | None = None
) -> None:
    former = _wearer(tx, resident.site, device, since)
    enrolment.assign(tx, resident, device, since)
    detail = {"device": device, "since": _iso(tx, resident.site, since)}
    if former and former.enrolled and former.key != resident.key:
        # An entry of its own, so that erasing either resident leaves no word of them.
        _record(tx, who, "device.release", former, **detail)
    _record(tx, who, "device.assign", resident, **detail)


def release(
    tx: WriteTransaction, who: str, site: str, device: str, since: int | None = None
) -> None:
    former = _wearer(tx, site, device, since)
    enrolment.release(tx, site, device, since)
    detail = {"device": device, "since": _iso(tx, site, since)}
    subject = former.id if former else None
    audit.record(tx.db, tx.time, who, "device.release", site, subject, detail)


def answer_alert(
    tx: WriteTransaction, who: str, alert_id: str, action: Action, snooze_minutes: float = 60
) -> Alert:
    alert = lifecycle.act(tx, alert_id, action, snooze_minutes)
    detail = {"alert": alert.id, "revision": alert.revision, "kind": alert.kind}
    if action == "snooze":
        detail["until"] = _iso(tx, alert.site, alert.snoozed_until)
    audit.record(tx.db, tx.time, who, f"alert.{action}", alert.site, alert.subject, detail)
    return alert


def _wearer(tx: WriteTransaction, site: str, device: str, time: int | None) -> Subject | None:
    key = devices.wearer_of(tx.db, site, device, time or tx.time)
    return subject_by_key(tx.db, key) if key else None


def _record(
    tx: WriteTransaction, who: str, action: str, subject: Subject, **detail: object
) -> None:
    audit.record(tx.db, tx.time, who, action, subject.site, subject.id, detail)


def _iso(tx: WriteTransaction, site: str, time: int | None) -> str:
    return datetime.fromtimestamp(time or tx.time, tx.zone(site)).isoformat()
