"""What staff change, by the page, the API or a command, together with the record of who did."""

from datetime import datetime

from sleepward.alerts import lifecycle, notes
from sleepward.residents import enrolment
from sleepward.residents.assignments import Reassignment
from sleepward.residents.epoch_moves import Move
from sleepward.runtime.context import WriteTransaction
from storage.tables import audit, devices
from storage.tables.epochs import END_OF_TIME
from storage.tables.subjects import Subject, get_subject, subject_by_key
from stream_scoring.daily.alerts import Action, Alert
from stream_scoring.errors import InputError

_PERSONAL = ("display_name", "room", "unit")


def enrol(
    tx: WriteTransaction,
    who: str,
    site: str,
    resident_id: str,
    details: enrolment.Details,
    *,
    if_changed: bool = False,
) -> Subject:
    before = get_subject(tx.db, site, resident_id)
    subject = enrolment.enrol(tx, site, resident_id, details)
    if if_changed and subject == before:
        return subject
    detail = details.model_dump(exclude_none=True, exclude=set(_PERSONAL))
    for field in _PERSONAL:
        if getattr(subject, field) != getattr(before, field, None):
            detail[field] = "changed"
    was_here = before and before.enrolled and not before.discharged_at
    record(tx, who, "resident.change" if was_here else "resident.enrol", subject, **detail)
    return subject


def discharge(tx: WriteTransaction, who: str, resident: Subject, at: int | None = None) -> Subject:
    discharged = enrolment.discharge(tx, resident, at)
    if not resident.discharged_at:
        record(tx, who, "resident.discharge", resident, at=iso(tx, resident.site, at))
    return discharged


def assign(
    tx: WriteTransaction,
    who: str,
    resident: Subject,
    device: str,
    since: int | None = None,
    until: int | None = None,
) -> list[Move]:
    moves = enrolment.assign(tx, resident, device, since, until)
    _record_losses(tx, who, [move for move in moves if move.former != resident.key])
    record(tx, who, "device.assign", resident, **_worn(tx, resident.site, device, since, until))
    return moves


def assign_all(
    tx: WriteTransaction, who: str, site: str, wearers: dict[str, Subject]
) -> list[Move]:
    """Each device goes to its resident now, in one change."""
    change, span = Reassignment(tx, site), enrolment.worn_span(tx, None)
    for device, resident in wearers.items():
        enrolment.give(change, resident, device, span)
        record(tx, who, "device.assign", resident, **_worn(tx, site, device, None, None))
    moves, given = change.apply(), {resident.key for resident in wearers.values()}
    _record_losses(tx, who, [move for move in moves if move.former not in given])
    return moves


def release(
    tx: WriteTransaction,
    who: str,
    site: str,
    device: str,
    since: int | None = None,
    until: int | None = None,
) -> list[Move]:
    former = devices.wearer_of(tx.db, site, device, since or tx.time)
    moves = enrolment.release(tx, site, device, since, until)
    _record_losses(tx, who, [move for move in moves if move.former != former])
    subject = subject_by_key(tx.db, former).id if former else None
    detail = _worn(tx, site, device, since, until)
    audit.record(tx.db, tx.time, who, "device.release", site, subject, detail)
    return moves


def swap(
    tx: WriteTransaction,
    who: str,
    site: str,
    pair: tuple[str, str],
    since: int | None = None,
    until: int | None = None,
) -> list[Move]:
    moves, swapped = enrolment.swap(tx, site, pair, since, until), set()
    for device in pair:
        key = devices.wearer_of(tx.db, site, device, since or tx.time)
        if key and (wearer := subject_by_key(tx.db, key)).enrolled:
            record(tx, who, "device.swap", wearer, **_worn(tx, site, device, since, until))
            swapped.add(key)
    _record_losses(tx, who, [move for move in moves if move.former not in swapped])
    return moves


def _record_losses(tx: WriteTransaction, who: str, moves: list[Move]) -> None:
    """In entries of their own, so that erasing either resident leaves no word of them."""
    for move in moves:
        if move.former and (former := subject_by_key(tx.db, move.former)).enrolled:
            detail = _worn(tx, former.site, move.device, move.since, move.until)
            record(tx, who, "device.release", former, **detail)


def answer_alert(
    tx: WriteTransaction,
    who: str,
    alert_id: str,
    action: Action,
    snooze_minutes: float = 60,
    note: notes.NewNote | None = None,
) -> Alert:
    alert = lifecycle.act(tx, alert_id, action, snooze_minutes)
    detail = {"alert": alert.id, "revision": alert.revision, "kind": alert.kind}
    detail |= notes.store(tx, who, alert, note)
    if action == "snooze":
        detail["until"] = iso(tx, alert.site, alert.snoozed_until)
    audit.record(tx.db, tx.time, who, f"alert.{action}", alert.site, alert.subject, detail)
    return alert


def note_alert(tx: WriteTransaction, who: str, alert: Alert, note: notes.NewNote) -> None:
    if not (stored := notes.store(tx, who, alert, note)):
        raise InputError("give a note, an outcome, or both")
    detail = {"alert": alert.id, "kind": alert.kind} | stored
    audit.record(tx.db, tx.time, who, "alert.note", alert.site, alert.subject, detail)


def _worn(
    tx: WriteTransaction, site: str, device: str, since: int | None, until: int | None
) -> dict[str, str]:
    end = {"until": iso(tx, site, until)} if until and until < END_OF_TIME else {}
    return {"device": device, "since": iso(tx, site, since)} | end


def record(tx: WriteTransaction, who: str, action: str, subject: Subject, **detail: object) -> None:
    audit.record(tx.db, tx.time, who, action, subject.site, subject.id, detail)


def iso(tx: WriteTransaction, site: str, time: int | None) -> str:
    return datetime.fromtimestamp(time or tx.time, tx.zone(site)).isoformat()
