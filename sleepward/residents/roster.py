"""Enrols everyone in a roster, in one transaction."""

import contextlib
from collections import Counter, defaultdict
from typing import Literal, NamedTuple

from pydantic import ValidationError

from ingest.files.roster import Roster, RosterRow
from ingest.messages.fields import checked_id
from sleepward.processing.subjects import place_of
from sleepward.residents import cautions, staff_actions
from sleepward.residents.enrolment import Details
from sleepward.runtime.context import Context, ReadTransaction, WriteTransaction
from sleepward.settings import explain
from storage.tables import devices
from storage.tables.subjects import Subject, get_subject
from stream_scoring.errors import InputError

_MOST_FAULTS = 20
Action = Literal["new", "changed", "unchanged", "readmitted"]


class Enrolled(NamedTuple):
    line: int
    action: Action
    site: str
    id: str
    display_name: str | None
    room: str | None
    unit: str | None
    device: str | None


class Outcome(NamedTuple):
    rows: list[Enrolled]
    warnings: list[str]

    @property
    def tally(self) -> str:
        counts = Counter(row.action for row in self.rows)
        return ", ".join(f"{count:,} {action}" for action, count in counts.items())


class _Entry(NamedTuple):
    line: int
    site: str
    id: str
    details: Details
    device: str | None


class _DryRunError(Exception):
    """Undoes the transaction."""


def enrol_roster(
    context: Context, who: str, roster: Roster, site: str | None, *, dry_run: bool
) -> Outcome:
    """Given a `site`, no row may name another. A dry run does all the same, and is then undone."""
    with contextlib.suppress(_DryRunError), context.write() as tx:
        outcome = _enrol(tx, who, _checked(tx, roster.rows, site))
        if dry_run:
            raise _DryRunError
    return outcome


def _checked(tx: ReadTransaction, rows: list[RosterRow], site: str | None) -> list[_Entry]:
    entries, faults = [], []
    first_line: dict[tuple[str, str, str], int] = {}
    for row in rows:
        try:
            entry = _entry(tx, row, site)
        except (InputError, ValidationError) as error:
            cause = explain(error) if isinstance(error, ValidationError) else error
            faults.append(f"line {row.line}: {cause}")
            continue
        entries.append(entry)
        for column, value in (("id", entry.id), ("device", entry.device)):
            line = value and first_line.setdefault((entry.site, column, value), row.line)
            if line and line != row.line:
                faults.append(f"line {row.line}: {column} {value} is on line {line} too")
    if faults:
        more = [f"and {len(faults) - _MOST_FAULTS:,} more"] if faults[_MOST_FAULTS:] else []
        raise InputError("\n".join(["nobody was enrolled:", *faults[:_MOST_FAULTS], *more]))
    return entries


def _entry(tx: ReadTransaction, row: RosterRow, only_site: str | None) -> _Entry:
    cells = dict(row.cells)
    if "id" not in cells:
        raise InputError("the id is missing")
    resident_id, site = checked_id(cells.pop("id"), "resident"), cells.pop("site", only_site)
    if only_site and site != only_site:
        raise InputError(f"its site is not {only_site}")
    site = checked_id(site, "site") if site else _only_site(tx, resident_id)
    device = checked_id(cells.pop("device"), "device") if "device" in cells else None
    details = Details.model_validate({"display_name": cells.pop("name", None)} | cells)
    known = get_subject(tx.db, site, resident_id)
    if known and known.discharged_at and details.display_name not in (None, known.display_name):
        raise InputError(f"id {resident_id} is a discharged resident's, of another name")
    return _Entry(row.line, site, resident_id, details, device)


def _only_site(tx: ReadTransaction, resident_id: str) -> str:
    try:
        return place_of(tx, resident_id)[0]
    except InputError:
        raise InputError("there are several sites; add a column site, or give --site") from None


def _enrol(tx: WriteTransaction, who: str, entries: list[_Entry]) -> Outcome:
    rows, warnings = [], []
    wanted = defaultdict[str, dict[str, Subject]](dict)
    for line, site, resident_id, details, device in entries:
        before = get_subject(tx.db, site, resident_id)
        warnings += cautions.about_name(tx, site, resident_id, details.display_name)
        after = staff_actions.enrol(tx, who, site, resident_id, details, if_changed=True)
        worn = devices.device_of(tx.db, after, tx.time)
        action: Action = "unchanged" if before == after and device in (None, worn) else "changed"
        if not (before and before.enrolled):
            action = "new"
        elif before.discharged_at:
            action = "readmitted"
            warnings.append(f"{resident_id}, {after.label}, was discharged and is taken back.")
        if device and device != worn:
            wanted[site][device] = after
        shown = (after.display_name, after.room, after.unit, device or worn)
        rows.append(Enrolled(line, action, site, resident_id, *shown))
    for site, wearers in wanted.items():
        moves = staff_actions.assign_all(tx, who, site, wearers)
        warnings += cautions.about_moves(tx, moves, but={each.key for each in wearers.values()})
    # Someone whose row names no device may just have lost theirs to another row.
    taken = {(site, d): each.id for site, wearers in wanted.items() for d, each in wearers.items()}
    rows = [
        row
        if taken.get((row.site, row.device or ""), row.id) == row.id
        else row._replace(device=None)
        for row in rows
    ]
    return Outcome(rows, warnings)
