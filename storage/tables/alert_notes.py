"""What staff wrote about an alert: notes and outcomes. An entry is never changed by staff."""

import json
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple

from storage.journal import Db
from storage.tables.subjects import EACH

Outcome = Literal["all_well", "care_given", "passed_on", "device_fixed", "false_alarm"]


class Note(NamedTuple):
    time: int
    who: str  # as in the audit record
    note: str | None
    outcome: Outcome | None


def add_note(db: Db, site: str, alert_id: str, note: Note) -> None:
    db.execute(
        "INSERT INTO alert_notes (site, alert, time, who, note, outcome) VALUES (?, ?, ?, ?, ?, ?)",
        (site, alert_id, *note),
    )


def notes_of(db: Db, alert_ids: Iterable[str]) -> dict[str, list[Note]]:
    """By alert id, in the order of writing. An alert without notes is left out."""
    notes: defaultdict[str, list[Note]] = defaultdict(list)
    if ids := list(alert_ids):
        for alert_id, *note in db.execute(
            f"SELECT alert, time, who, note, outcome FROM alert_notes WHERE alert IN {EACH}"
            " ORDER BY id",
            (json.dumps(ids),),
        ):
            notes[alert_id].append(Note(*note))
    return dict(notes)


def outcome_of(notes: Sequence[Note]) -> Outcome | None:
    """A later outcome corrects an earlier one."""
    return next((note.outcome for note in reversed(notes) if note.outcome), None)


def redact(db: Db, site: str, names: Iterable[str]) -> None:
    """Take an erased resident's names out of the notes about others."""
    spellings = [r"\s+".join(map(re.escape, name.split())) for name in names if name.strip()]
    if not spellings:
        return
    pattern = re.compile(rf"(?<!\w)({'|'.join(spellings)})(?!\w)", re.IGNORECASE)
    rows = db.execute("SELECT id, note FROM alert_notes WHERE site = ? AND note NOT NULL", (site,))
    changed = [(pattern.sub("[erased]", note), key) for key, note in rows if pattern.search(note)]
    db.executemany("UPDATE alert_notes SET note = ? WHERE id = ?", changed)
