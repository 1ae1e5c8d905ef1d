"""Alerts in the journal."""

import json
from collections.abc import Sequence
from dataclasses import fields
from typing import Any

from storage.journal import Db
from storage.tables.subjects import EACH, at_sites, in_unit
from stream_scoring.daily.alerts import Alert

_FIELDS = [field.name for field in fields(Alert)]
_COLUMNS = ", ".join(_FIELDS)
_FLAGS = ("from_history", "provisional", "withdrawn")
_UNRESOLVED = "state != 'resolved'"


def _select(db: Db, where: str, *values: Any) -> list[Alert]:
    alerts = []
    for row in db.execute(f"SELECT {_COLUMNS} FROM alerts WHERE {where}", values):
        stored = dict(zip(_FIELDS, row, strict=True))
        stored |= {name: bool(stored[name]) for name in _FLAGS}
        alerts.append(Alert.from_stored(stored | {"updates": json.loads(stored["updates"])}))
    return alerts


def save_alert(db: Db, alert: Alert) -> None:
    marks = ", ".join("?" * len(_FIELDS))
    stored = alert.as_stored()
    stored["updates"] = json.dumps(stored["updates"])
    db.execute(f"INSERT OR REPLACE INTO alerts ({_COLUMNS}) VALUES ({marks})", [*stored.values()])


def delete_alerts(db: Db, ids: Sequence[str]) -> None:
    """With their notes and announcements."""
    for table, column in (("alert_notes", "alert"), ("announcements", "alert"), ("alerts", "id")):
        db.execute(f"DELETE FROM {table} WHERE {column} IN {EACH}", (json.dumps(ids),))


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


def page_of_alerts(
    db: Db,
    sites: Sequence[str] | None,
    after: tuple[int, str] | None,
    limit: int,
    *,
    unresolved: bool,
    unit: str = "",
) -> list[Alert]:
    """Newest first. `after` is the `raised_at` and the id of the last one of the page before."""
    where, value = at_sites(sites)
    concerns_unit, unit = _concerning(db, unit)
    raised_at, last = after or (2**62, "")
    return _select(
        db,
        f"{where} AND {_UNRESOLVED if unresolved else 1} AND {concerns_unit}"
        " AND raised_at <= ? AND (raised_at < ? OR id > ?) ORDER BY raised_at DESC, id LIMIT ?",
        *(value, unit, raised_at, raised_at, last, limit),
    )


def _concerning(db: Db, unit: str) -> tuple[str, str]:
    """Like `in_unit`. An alert that belongs to no unit concerns them all."""
    is_in_unit, unit = in_unit(db, unit)
    elsewhere = f"site = alerts.site AND id = alerts.subject AND unit NOT NULL AND NOT {is_in_unit}"
    return f"NOT EXISTS (SELECT 1 FROM subjects WHERE {elsewhere})" if unit else is_in_unit, unit


def raised_since(db: Db, site: str, unit: str, since: int) -> list[Alert]:
    concerns_unit, unit = _concerning(db, unit)
    return _select(db, f"site = ? AND {concerns_unit} AND raised_at >= ?", site, unit, since)


def current_between(db: Db, site: str, unit: str, start: int, end: int) -> list[Alert]:
    """Those that were unresolved at some time in between, or were given a note then."""
    concerns_unit, unit = _concerning(db, unit)
    return _select(
        db,
        f"site = ? AND {concerns_unit} AND (raised_at < ? AND ({_UNRESOLVED} OR changed_at >= ?)"
        " OR id IN (SELECT alert FROM alert_notes WHERE site = ? AND time >= ? AND time < ?))",
        *(site, unit, end, start, site, start, end),
    )


def unresolved_of(db: Db, site: str, subjects: Sequence[str]) -> list[Alert]:
    where = f"site = ? AND subject IN {EACH} AND {_UNRESOLVED} ORDER BY +raised_at DESC, id"
    return _select(db, where, site, json.dumps(subjects))


def unresolved_of_whole_sites(db: Db, sites: Sequence[str] | None) -> list[Alert]:
    where, value = at_sites(sites)
    return _select(db, f"{where} AND subject IS NULL AND {_UNRESOLVED} ORDER BY site, id", value)


def open_from_history(db: Db, since: float) -> list[Alert]:
    """Those raised from `since` on, by the clock of a device that the subject has worn.

    For a live or an off-wrist alert it is enough that the device's data reaches `since`.
    """
    moment = "iif(category = 'live' OR kind = 'off_wrist', d.newest, raised_at)"
    is_recent = f"""EXISTS (SELECT 1 FROM subjects s
        CROSS JOIN assignments a ON a.subject = s.key
        CROSS JOIN devices d ON d.site = a.site AND d.id = a.device
        WHERE s.site = alerts.site AND s.id = alerts.subject
        AND {moment} + coalesce(d.clock_error, 0) >= ?)"""
    return _select(db, f"{_UNRESOLVED} AND state = 'open' AND from_history AND {is_recent}", since)


def count_unresolved(db: Db) -> int:
    return int(db.execute(f"SELECT count(*) FROM alerts WHERE {_UNRESOLVED}").fetchone()[0])


def snoozes_ended(db: Db, now: int) -> list[Alert]:
    return _select(db, f"{_UNRESOLVED} AND snoozed_until <= ?", now)
