"""When staff were first told of each alert, and how far an unanswered one has escalated."""

import json
from typing import NamedTuple, Self

from storage.journal import Db


class Announcement(NamedTuple):
    alert: str
    site: str
    first_at: int
    # On the uptime clock, so that no jump of the wall clock moves them. None: it is not escalating.
    unanswered_since: float | None = None
    due: float | None = None
    repeats: int = 0  # only ever rises, since it is part of a notice's id
    escalated_to: tuple[str, ...] = ()  # targets' names

    def stopped(self) -> Self:
        return self._replace(unanswered_since=None, due=None, escalated_to=())


def _select(db: Db, where: str, *values: object) -> list[Announcement]:
    query = f"SELECT {', '.join(Announcement._fields)} FROM announcements WHERE {where}"
    rows = db.execute(query, values)
    return [Announcement._make((*row[:-1], tuple(json.loads(row[-1])))) for row in rows]


def get_announcement(db: Db, alert_id: str) -> Announcement | None:
    return next(iter(_select(db, "alert = ?", alert_id)), None)


def due_announcements(db: Db, uptime: float, limit: int) -> list[Announcement]:
    return _select(db, "due <= ? ORDER BY due LIMIT ?", uptime, limit)


def save_announcement(db: Db, announcement: Announcement) -> None:
    db.execute(
        "INSERT OR REPLACE INTO announcements VALUES (?, ?, ?, ?, ?, ?, ?)",
        (*announcement[:-1], json.dumps(announcement.escalated_to)),
    )
