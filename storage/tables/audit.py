"""The record of who did what. An entry is written in the transaction of its change."""

import getpass
import json
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from storage.journal import Db

if TYPE_CHECKING:  # the command line imports this module at its start
    from stream_scoring.daily.alerts import Alert


class AuditEntry(NamedTuple):
    id: int
    time: int
    who: str
    action: str  # such as alert.acknowledge
    site: str | None  # None: it concerns the whole service
    subject: str | None
    detail: dict[str, Any]


def record(
    db: Db,
    time: float,
    who: str,
    action: str,
    site: str | None = None,
    subject: str | None = None,
    detail: Mapping[str, object] | None = None,
) -> None:
    """`subject` is a resident's id. `detail` must hold no name, room or secret."""
    db.execute(
        "INSERT INTO audit (time, who, action, site, subject, detail) VALUES (?, ?, ?, ?, ?, ?)",
        (int(time), who, action, site, subject, json.dumps(dict(detail or {}))),
    )


def command_line() -> str:
    """The `who` of a command: the system's user, or the one behind sudo."""
    try:
        return f"cli:{os.environ.get('SUDO_USER') or getpass.getuser()}"
    except (KeyError, OSError):  # a container's user may have no name
        return f"cli:{os.getuid()}"


def forget_subject(db: Db, site: str, subject: str) -> int:
    """Remove a resident from the record. What was done, when and by whom stays."""
    return db.execute(
        "UPDATE audit SET subject = NULL, detail = '{}' WHERE site = ? AND subject = ?",
        (site, subject),
    ).rowcount


def list_entries(
    db: Db,
    sites: Sequence[str] | None = None,
    *,
    subject: str | None = None,
    who: str | None = None,
    before: int | None = None,
    limit: int = -1,
) -> list[AuditEntry]:
    """Newest first. Given `sites`, entries about the whole service are left out."""
    wanted = {
        "site IN (SELECT value FROM json_each(?))": None if sites is None else json.dumps(sites),
        "subject = ?": subject,
        "who = ? COLLATE NOCASE": who,
        "id < ?": before,
    }
    given = {condition: value for condition, value in wanted.items() if value is not None}
    rows = db.execute(
        f"SELECT {', '.join(AuditEntry._fields)} FROM audit WHERE {' AND '.join(given) or 1}"
        " ORDER BY id DESC LIMIT ?",
        (*given.values(), limit),
    )
    return [AuditEntry._make((*row[:-1], json.loads(row[-1]))) for row in rows]


def who_answered(db: Db, alerts: Iterable["Alert"]) -> dict[str, str]:
    """Who put each alert in its present state, by alert id. Automatic changes are left out."""
    answers = (
        db.execute(
            "SELECT ?1, who FROM audit WHERE json_extract(detail, '$.alert') = ?1"
            " AND json_extract(detail, '$.revision') = ?2 ORDER BY id LIMIT 1",
            (alert.id, alert.revision),
        ).fetchone()
        for alert in alerts
        if alert.state != "open"
    )
    return dict(filter(None, answers))
