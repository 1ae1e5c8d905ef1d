"""Devices, and who wore each one when.

Each message changes when its device was last heard. In all but a small journal, that stays in the
service's memory for up to a minute and is saved in bulk. A crash loses no more of it than that.
A device that seldom reports is saved at once.
"""

import json
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from itertools import pairwise
from operator import attrgetter
from typing import Any, NamedTuple

from storage.journal import Db, memory_of, on_rollback
from storage.tables.subjects import Subject


@dataclass(slots=True)
class Device:
    site: str
    id: str
    heard_at: int | None = None  # wall clock
    newest: int | None = None  # the end of its newest epoch that held a reading
    live_at: float | None = None  # uptime clock; None if it has only ever sent history
    battery: float | None = None
    report_gaps: str = ""  # the minutes between its last few reports, newest last
    # While its data comes late: when the present window began on the uptime clock, and the least
    # lag in that window and in the one before.
    lag_since: float | None = None
    least_lag: int | None = None
    least_lag_before: int | None = None
    silent: bool = False
    battery_low: bool = False
    # Seconds by which its clock is slow; 0 if it is so wrong that its messages are rejected.
    clock_error: int | None = None

    @property
    def report_seconds(self) -> int:
        """How often it reports. The median, so that one outage or one retry changes nothing."""
        gaps = sorted(map(int, self.report_gaps.split())) or [1]
        return gaps[(len(gaps) - 1) // 2] * 60


class Assignment(NamedTuple):
    since: int
    subject: int


class Sender(NamedTuple):
    device: Device
    last_wearer: Subject | None
    since: int  # when they were given the device
    saved: tuple[Any, ...] = ()  # its row in the table


class _Unsaved(dict[tuple[str, str], tuple[Any, ...]]):
    """The fields that every message changes, by site and id."""


_FIELDS = [field.name for field in fields(Device)]
_COLUMNS = ", ".join(_FIELDS)
_FREQUENT = slice(_FIELDS.index("heard_at"), _FIELDS.index("silent"))
_HEARD_AT, _LIVE_AT = _FIELDS.index("heard_at"), _FIELDS.index("live_at")
_SMALL_JOURNAL_DEVICES = 64  # their rows fill a few pages, so every message is saved at once
# A device that reports this seldom could be found silent if a crash lost its last report.
_LONG_INTERVAL_SECONDS = 20 * 60
_values = attrgetter(*_FIELDS)
_WEARER = """(SELECT subject FROM assignments
    WHERE site = d.site AND device = d.id AND since <= :time ORDER BY since DESC LIMIT 1)"""


def get_device(db: Db, site: str, device: str) -> Device | None:
    row = db.execute(
        f"SELECT {_COLUMNS} FROM devices WHERE site = ? AND id = ?", (site, device)
    ).fetchone()
    return row and current_devices(db, [row])[0]


def current_devices(db: Db, rows: Iterable[Sequence[Any]]) -> list[Device]:
    """From rows that begin with a `Device`'s columns, and what this process has heard since."""
    unsaved, devices = memory_of(db, _Unsaved, shared=True), []
    for row in rows:
        if (heard := unsaved.get((row[0], row[1]))) and row[_HEARD_AT]:
            device = Device(row[0], row[1], *heard, *row[_FREQUENT.stop : len(_FIELDS)])
            if row[_LIVE_AT] is not None and row[_LIVE_AT] >= (device.live_at or 0):
                device.live_at = row[_LIVE_AT]  # its period of silence was started again
        else:
            device = Device(*row[: len(_FIELDS)])
        devices.append(device)
    return devices


def save_device(db: Db, device: Device) -> None:
    memory_of(db, _Unsaved, shared=True).pop((device.site, device.id), None)
    db.execute(
        f"INSERT OR REPLACE INTO devices ({_COLUMNS}) VALUES ({', '.join('?' * len(_FIELDS))})",
        _values(device),
    )


def update_devices(db: Db, senders: Iterable[Sender], now: int, *, may_wait: bool) -> None:
    """With `may_wait`, a row is written only for news, and the rest is left to `save_heard`."""
    unsaved, news, heard = memory_of(db, _Unsaved, shared=True), [], {}
    query = "SELECT 1 FROM devices LIMIT 1 OFFSET ?"
    may_wait = may_wait and bool(db.execute(query, (_SMALL_JOURNAL_DEVICES,)).fetchone())
    rare, long_ago = _FREQUENT.stop, now - _LONG_INTERVAL_SECONDS
    for device, _, _, saved in senders:
        row = _values(device)
        is_usual = may_wait and saved and saved[_HEARD_AT] and row[rare:] == saved[rare:]
        if is_usual and saved[_HEARD_AT] <= long_ago:
            is_usual = device.report_seconds < _LONG_INTERVAL_SECONDS
        if is_usual and (row[_LIVE_AT] is None) == (saved[_LIVE_AT] is None):
            heard[row[:2]] = row[_FREQUENT]
        else:
            unsaved.pop(row[:2], None)
            news.append(row)
    changes = ", ".join(f"{name} = ?{place}" for place, name in enumerate(_FIELDS[2:], start=3))
    db.executemany(f"UPDATE devices SET {changes} WHERE site = ?1 AND id = ?2", news)
    unsaved.update(heard)
    on_rollback(db, lambda: [unsaved.pop(ids, None) for ids in heard])


def unsaved_devices(db: Db) -> list[tuple[str, str]]:
    """In the table's order."""
    return sorted(memory_of(db, _Unsaved, shared=True))


def save_heard(db: Db, ids: Iterable[tuple[str, str]]) -> None:
    unsaved = memory_of(db, _Unsaved, shared=True)
    changes = {name: f"?{place}" for place, name in enumerate(_FIELDS[_FREQUENT], start=3)}
    changes["live_at"] = "coalesce(max(live_at, {0}), live_at, {0})".format(changes["live_at"])
    db.executemany(
        f"UPDATE devices SET {', '.join(map(' = '.join, changes.items()))}"
        " WHERE site = ?1 AND id = ?2 AND heard_at",
        [(*each, *heard) for each in ids if (heard := unsaved.pop(each, None))],
    )


def count_devices(db: Db) -> int:
    return int(db.execute("SELECT count(*) FROM devices").fetchone()[0])


def look_up(db: Db, ids: Iterable[tuple[str, str]]) -> dict[tuple[str, str], Sender]:
    """Each (site, device)'s row and latest wearer, in one query. Unknown devices are left out."""
    by_site = defaultdict(list)
    for site, device_id in ids:
        by_site[site].append(device_id)
    rows = db.execute(
        f"""SELECT d.{", d.".join(_FIELDS)}, s.{", s.".join(Subject._fields)}, a.since
        FROM json_each(?) sites CROSS JOIN json_each(sites.value) ids
        CROSS JOIN devices d ON d.site = sites.key AND d.id = ids.value
        LEFT JOIN assignments a ON a.site = d.site AND a.device = d.id
        LEFT JOIN subjects s ON s.key = a.subject""",
        (json.dumps(by_site),),
    ).fetchall()
    known: dict[tuple[str, str], Sender] = {}
    split = len(_FIELDS)
    for row, device in zip(rows, current_devices(db, rows), strict=True):
        earlier = known.get(row[:2])
        if earlier is None or earlier.since < row[-1]:
            wearer = Subject._make(row[split:-1]) if row[split] else None
            known[row[:2]] = Sender(device, wearer, row[-1], row[:split])
    return known


def list_devices(db: Db, time: int, site: str | None = None) -> list[tuple[Device, int | None]]:
    """Each device, with the key of the subject who wears it at `time`."""
    where = "WHERE site = :site" if site else ""
    rows = db.execute(
        f"SELECT {_COLUMNS}, {_WEARER} FROM devices d {where} ORDER BY site, id",
        {"time": time, "site": site},
    ).fetchall()
    return list(zip(current_devices(db, rows), (row[-1] for row in rows), strict=True))


def sites_with_quiet_devices(db: Db, live_before: float) -> list[str]:
    rows = db.execute(
        "SELECT DISTINCT site FROM devices WHERE live_at <= ? AND NOT silent", (live_before,)
    )
    return [site for (site,) in rows]


def wearer_of(db: Db, site: str, device: str, time: int) -> int | None:
    """The key of the subject who wears a known device at `time`."""
    row = db.execute(
        f"SELECT {_WEARER} FROM devices d WHERE site = :site AND id = :device",
        {"time": time, "site": site, "device": device},
    ).fetchone()
    return row[0] if row else None


def device_of(db: Db, subject: Subject, time: int) -> str | None:
    ever = devices_ever_assigned_to(db, subject.key)
    return next((d for d in ever if wearer_of(db, subject.site, d, time) == subject.key), None)


def count_silent(db: Db) -> int:
    (count,) = db.execute(
        "SELECT count(*) FROM devices WHERE silent"
        " OR (live_at IS NOT NULL AND site IN (SELECT site FROM silent_sites))"
    ).fetchone()
    return int(count)


def is_site_silent(db: Db, site: str) -> bool:
    return bool(db.execute("SELECT 1 FROM silent_sites WHERE site = ?", (site,)).fetchone())


def silent_sites(db: Db) -> set[str]:
    return {site for (site,) in db.execute("SELECT site FROM silent_sites")}


def set_site_silent(db: Db, site: str, silent: bool) -> None:
    db.execute("DELETE FROM silent_sites WHERE site = ?", (site,))
    if silent:
        db.execute("INSERT INTO silent_sites VALUES (?)", (site,))


def restart_silence(db: Db, site: str, uptime: float) -> None:
    db.execute(
        "UPDATE devices SET live_at = ? WHERE site = ? AND live_at IS NOT NULL", (uptime, site)
    )


def assignments_of(db: Db, site: str, device: str) -> list[Assignment]:
    rows = db.execute(
        "SELECT since, subject FROM assignments WHERE site = ? AND device = ? ORDER BY since",
        (site, device),
    )
    return [Assignment(*row) for row in rows]


def devices_ever_assigned_to(db: Db, subject: int) -> list[str]:
    rows = db.execute("SELECT DISTINCT device FROM assignments WHERE subject = ?", (subject,))
    return [device for (device,) in rows]


def device_changes(db: Db, subject: int) -> list[int]:
    """When the subject was given a device other than the one that they had last."""
    rows = db.execute(
        "SELECT since, device FROM assignments WHERE subject = ? ORDER BY since", (subject,)
    )
    return [since for (_, before), (since, device) in pairwise(rows) if device != before]


def add_assignment(
    db: Db, site: str, device: str, assignment: Assignment, *, is_ahead: bool = False
) -> None:
    values = (site, device, *assignment, is_ahead)
    db.execute("INSERT OR REPLACE INTO assignments VALUES (?, ?, ?, ?, ?)", values)


def replace_assignments(
    db: Db, site: str, device: str, assignments: Iterable[Assignment], now: int
) -> None:
    db.execute("DELETE FROM assignments WHERE site = ? AND device = ?", (site, device))
    for assignment in assignments:
        add_assignment(db, site, device, assignment, is_ahead=assignment.since > now)


def cancel_plans(db: Db, site: str, device: str | None, subject: int | None, since: int) -> None:
    """Drop the planned assignments of a device, or to a subject, that start from `since` on."""
    db.execute(
        "DELETE FROM assignments WHERE planned AND since >= ? AND site = ?"
        " AND (device = ? OR subject = ?)",
        (since, site, device, subject),
    )


def begin_assignments(db: Db, now: int) -> list[tuple[str, str, int]]:
    """Start the planned assignments that are due, and return their (site, device, since)."""
    return db.execute(
        "UPDATE assignments SET planned = 0 WHERE planned AND since <= ?"
        " RETURNING site, device, since",
        (now,),
    ).fetchall()
