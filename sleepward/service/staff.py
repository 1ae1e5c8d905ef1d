"""What staff change, by the page, the API or a command, together with the record of who did."""

from datetime import datetime

from sleepward.service import alert_desk, residents
from sleepward.service.home import Change
from storage import audit, devices
from storage.subjects import Subject, get_subject, subject_by_key
from stream_scoring.alerts import Action, Alert
from stream_scoring.daily.records import DiaryEntry

_PERSONAL = ("display_name", "room")


def enrol(
    change: Change, who: str, site: str, resident_id: str, details: residents.Details
) -> Subject:
    before = get_subject(change.db, site, resident_id)
    subject = residents.enrol(change, site, resident_id, details)
    detail = details.model_dump(exclude_none=True, exclude=set(_PERSONAL))
    for field in _PERSONAL:
        if getattr(subject, field) != getattr(before, field, None):
            detail[field] = "changed"
    was_here = before and before.enrolled and not before.discharged_at
    _record(change, who, "resident.change" if was_here else "resident.enrol", subject, **detail)
    return subject


def discharge(change: Change, who: str, resident: Subject, at: int | None = None) -> Subject:
    discharged = residents.discharge(change, resident, at)
    if not resident.discharged_at:
        _record(change, who, "resident.discharge", resident, at=_iso(change, resident.site, at))
    return discharged


def add_diary(change: Change, who: str, resident: Subject, entries: list[DiaryEntry]) -> None:
    residents.add_diary(change, resident, entries)
    _record(change, who, "resident.diary", resident, entries=len(entries))


def assign(
    change: Change, who: str, resident: Subject, device: str, since: int | None = None
) -> None:
    former = _wearer(change, resident.site, device, since)
    residents.assign(change, resident, device, since)
    detail = {"device": device, "since": _iso(change, resident.site, since)}
    if former and former.enrolled and former.key != resident.key:
        # An entry of its own, so that erasing either resident leaves no word of them.
        _record(change, who, "device.release", former, **detail)
    _record(change, who, "device.assign", resident, **detail)


def release(change: Change, who: str, site: str, device: str, since: int | None = None) -> None:
    former = _wearer(change, site, device, since)
    residents.release(change, site, device, since)
    detail = {"device": device, "since": _iso(change, site, since)}
    subject = former.id if former else None
    audit.record(change.db, change.time, who, "device.release", site, subject, detail)


def answer_alert(
    change: Change, who: str, alert_id: str, action: Action, snooze_minutes: float = 60
) -> Alert:
    alert = alert_desk.act(change, alert_id, action, snooze_minutes)
    detail = {"alert": alert.id, "revision": alert.revision, "kind": alert.kind}
    if action == "snooze":
        detail["until"] = _iso(change, alert.site, alert.snoozed_until)
    audit.record(change.db, change.time, who, f"alert.{action}", alert.site, alert.subject, detail)
    return alert


def _wearer(change: Change, site: str, device: str, time: int | None) -> Subject | None:
    key = devices.wearer_of(change.db, site, device, time or change.time)
    return subject_by_key(change.db, key) if key else None


def _record(change: Change, who: str, action: str, subject: Subject, **detail: object) -> None:
    audit.record(change.db, change.time, who, action, subject.site, subject.id, detail)


def _iso(change: Change, site: str, time: int | None) -> str:
    return datetime.fromtimestamp(time or change.time, change.zone(site)).isoformat()
