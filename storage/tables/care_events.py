"""Dated events in a resident's care, such as a new medicine or a fall."""

from typing import Literal, NamedTuple

from storage.journal import Db

Kind = Literal["medicine", "fall", "illness", "room_move", "other"]
KIND_NAMES: dict[Kind, str] = {
    "medicine": "Medicine",
    "fall": "Fall",
    "illness": "Illness",
    "room_move": "Room move",
    "other": "Other",
}


class CareEvent(NamedTuple):
    id: str
    time: int  # the site's noon, if only the date is known
    has_time: bool
    kind: Kind
    note: str

    @property
    def label(self) -> str:
        if self.kind == "other":
            return self.note
        return ": ".join(filter(None, (KIND_NAMES[self.kind], self.note)))


def read_events(db: Db, subject: int) -> list[CareEvent]:
    """Oldest first, and those of one time in the order of entry."""
    rows = db.execute(
        "SELECT id, time, has_time, kind, note FROM care_events WHERE subject = ?"
        " ORDER BY time, rowid",
        (subject,),
    )
    return [CareEvent(key, time, bool(has_time), *rest) for key, time, has_time, *rest in rows]


def save_event(db: Db, subject: int, event: CareEvent) -> None:
    db.execute("INSERT OR REPLACE INTO care_events VALUES (?, ?, ?, ?, ?, ?)", (subject, *event))


def delete_event(db: Db, subject: int, event_id: str) -> None:
    db.execute("DELETE FROM care_events WHERE subject = ? AND id = ?", (subject, event_id))
