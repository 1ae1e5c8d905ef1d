"""Warnings about changes that are allowed, but are often slips. They hold names: log none."""

from collections.abc import Container
from datetime import datetime

from sleepward.residents.epoch_moves import Move
from sleepward.runtime.context import ReadTransaction
from storage.tables import devices, summaries
from storage.tables.epochs import END_OF_TIME
from storage.tables.subjects import get_subject, subject_by_key


def about_name(tx: ReadTransaction, site: str, resident_id: str, name: str | None) -> list[str]:
    """Ask before the resident is changed."""
    known = get_subject(tx.db, site, resident_id)
    if not (known and known.enrolled and name) or name == known.display_name:
        return []
    nights = len(summaries.read_nights(tx.db, known.key))
    if not (known.discharged_at or (nights and known.display_name)):
        return []
    former = known.display_name or "someone"
    if known.discharged_at:
        former += f", who was discharged on {_day(tx, site, known.discharged_at)}"
    return [
        f"the id {resident_id} belonged to {former}. Their record, with {nights:,} nights and its"
        f" baseline, is now shown as that of {name}. If this is another person, put the old name"
        f" back{', discharge again' if known.discharged_at else ''} and use a new id."
    ]


def about_moves(tx: ReadTransaction, moves: list[Move], but: Container[int] = ()) -> list[str]:
    """Tells of each resident who lost a device, except those in `but` who have one now."""
    warnings = []
    for move in moves:
        former = subject_by_key(tx.db, move.former) if move.former else None
        if not (former and former.enrolled):
            continue
        at = max(tx.time, move.since)
        is_left = move.until > tx.time and not devices.device_of(tx.db, former, at)
        if former.key in but and not is_left:
            continue
        span = f"from {_moment(tx, former.site, move.since)}"
        if move.until < END_OF_TIME:
            span += f" to {_moment(tx, former.site, move.until)}"
        warning = f"device {move.device} is taken from {former.id}, {former.label}, {span}."
        if is_left:
            warning += " They are left WITHOUT A DEVICE, which raises an alert."
        warnings.append(warning)
    return warnings


def _day(tx: ReadTransaction, site: str, time: int) -> str:
    return datetime.fromtimestamp(time, tx.zone(site)).date().isoformat()


def _moment(tx: ReadTransaction, site: str, time: int) -> str:
    return f"{datetime.fromtimestamp(time, tx.zone(site)):%Y-%m-%d %H:%M}"
