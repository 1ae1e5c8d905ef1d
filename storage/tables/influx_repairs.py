"""Subjects whose points in InfluxDB are to be deleted, and written again from the journal."""

from typing import NamedTuple

from storage.journal import Db


class Repair(NamedTuple):
    id: int
    site: str
    subject: str
    since: int | None  # None: an erasure, which takes names and alerts too
    after_entry: int  # an outbox id; entries up to it may still hold the old points
    refusal: str | None  # why InfluxDB would not do an erasure


def request_repair(db: Db, site: str, subject_id: str, since: int | None) -> None:
    db.execute(
        "INSERT INTO influx_repairs (site, subject, since, after_entry)"
        " VALUES (?, ?, ?, (SELECT coalesce(max(id), 0) FROM outbox))",
        (site, subject_id, since),
    )


def due_repair(db: Db, channel: str) -> Repair | None:
    """The next repair whose old points have all left the outbox's `channel`. Erasures first."""
    row = db.execute(
        "SELECT * FROM influx_repairs WHERE refusal IS NULL AND NOT EXISTS"
        " (SELECT 1 FROM outbox WHERE channel = ? AND id <= after_entry)"
        " ORDER BY since IS NOT NULL, id LIMIT 1",
        (channel,),
    ).fetchone()
    return row and Repair(*row)


def repairs_of(db: Db, site: str, subject_id: str) -> list[Repair]:
    rows = db.execute(
        "SELECT * FROM influx_repairs WHERE site = ? AND subject = ?", (site, subject_id)
    )
    return [Repair(*row) for row in rows]


def note_refusal(db: Db, repair: Repair, reason: str) -> None:
    db.execute("UPDATE influx_repairs SET refusal = ? WHERE id = ?", (reason, repair.id))


def remove_repair(db: Db, repair: Repair) -> None:
    db.execute("DELETE FROM influx_repairs WHERE id = ?", (repair.id,))
