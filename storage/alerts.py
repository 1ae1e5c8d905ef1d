"""Alerts in the journal."""

from dataclasses import astuple, fields
from typing import Any

from storage.journal import Db
from stream_scoring.alerts import Alert

_FIELDS = [field.name for field in fields(Alert)]
_COLUMNS = ", ".join(_FIELDS)
_UNRESOLVED = "state != 'resolved'"


def _select(db: Db, where: str, *values: Any) -> list[Alert]:
    alerts = []
    for row in db.execute(f"SELECT {_COLUMNS} FROM alerts WHERE {where}", values):
        stored = dict(zip(_FIELDS, row, strict=True))
        alerts.append(Alert.from_stored(stored | {"from_history": bool(stored["from_history"])}))
    return alerts


def save_alert(db: Db, alert: Alert) -> None:
    marks = ", ".join("?" * len(_FIELDS))
    db.execute(f"INSERT OR REPLACE INTO alerts ({_COLUMNS}) VALUES ({marks})", astuple(alert))


def get_alert(db: Db, alert_id: str) -> Alert | None:
    return next(iter(_select(db, "id = ?", alert_id)), None)


def latest_alert(db: Db, site: str, subject: str | None, kind: str) -> Alert | None:
    where = "site = ? AND subject IS ? AND kind = ? ORDER BY changed_at DESC LIMIT 1"
    return next(iter(_select(db, where, site, subject, kind)), None)


def list_alerts(
    db: Db,
    site: str | None = None,
    subject: str | None = None,
    *,
    unresolved: bool = False,
    limit: int = -1,
) -> list[Alert]:
    """Newest first."""
    wanted = {name: value for name, value in (("site", site), ("subject", subject)) if value}
    conditions = [f"{name} = ?" for name in wanted] + [_UNRESOLVED if unresolved else "1"]
    where = f"{' AND '.join(conditions)} ORDER BY raised_at DESC, id LIMIT ?"
    return _select(db, where, *wanted.values(), limit)


def count_unresolved(db: Db) -> int:
    return int(db.execute(f"SELECT count(*) FROM alerts WHERE {_UNRESOLVED}").fetchone()[0])


def snoozes_ended(db: Db, now: int) -> list[Alert]:
    return _select(db, f"{_UNRESOLVED} AND snoozed_until <= ?", now)
