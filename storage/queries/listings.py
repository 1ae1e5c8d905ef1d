"""Lists subjects and devices, with a limit on the rows, in a journal of any size."""

import json
import unicodedata
from collections.abc import Sequence
from dataclasses import fields

from storage.journal import Db
from storage.tables.accounts import Sites
from storage.tables.devices import Device, current_devices
from storage.tables.subjects import EACH, after_id, at_sites

_DEVICE = ", ".join(f"d.{field.name}" for field in fields(Device))


def page_of_devices(db: Db, sites: Sites, after: str, limit: int) -> list[Device]:
    where, values = after_id(sites, after)
    rows = db.execute(
        f"SELECT {_DEVICE} FROM devices d WHERE {where} ORDER BY site, id LIMIT ?", (*values, limit)
    )
    return current_devices(db, rows)


def devices_worn(db: Db, subjects: Sequence[int], time: int) -> dict[int, Device]:
    rows = db.execute(
        f"SELECT {_DEVICE}, a.subject FROM assignments a"
        " CROSS JOIN devices d ON d.site = a.site AND d.id = a.device"
        f" WHERE a.subject IN {EACH} AND a.since = (SELECT max(since) FROM assignments"
        " WHERE site = a.site AND device = a.device AND since <= ?)",
        (json.dumps(subjects), time),
    ).fetchall()
    return dict(zip((row[-1] for row in rows), current_devices(db, rows), strict=True))


def watched(db: Db, sites: Sites, limit: int) -> list[int]:
    where, value = at_sites(sites)
    rows = db.execute(
        f"SELECT key FROM subjects WHERE {where} AND watched ORDER BY site, id LIMIT ?",
        (value, limit),
    )
    return [key for (key,) in rows]


def count_watched_at(db: Db, sites: Sites) -> int:
    where, value = at_sites(sites)
    query = f"SELECT count(*) FROM subjects WHERE {where} AND watched"
    return int(db.execute(query, (value,)).fetchone()[0])


def by_alert_priority(db: Db, sites: Sites, limit: int) -> list[tuple[int, bool]]:
    """The subject of each unresolved alert, and whether it is open. The most pressing is first."""
    where, value = at_sites(sites)
    rows = db.execute(
        "SELECT key, state = 'open' FROM (SELECT subject, state, severity, category,"
        f" site AS alert_site FROM alerts WHERE {where} AND state != 'resolved')"
        " CROSS JOIN subjects ON site = alert_site AND id = subject WHERE watched"
        " ORDER BY state != 'open', severity != 'urgent', severity = 'notice',"
        " category != 'live', category != 'rhythm', alert_site, subject LIMIT ?",
        (value, limit),
    )
    return [(key, bool(is_open)) for key, is_open in rows]


def search(db: Db, sites: Sites, text: str, limit: int) -> list[int]:
    """Watched subjects whose name, id, room, unit or devices hold every word, accents aside."""
    where, value = at_sites(sites)
    words = _folded(text).split()
    db.create_function("folded", 1, _folded, deterministic=True)
    holds_word = (
        f" AND (instr({_plain('display_name')}, ?) OR instr(lower(id), ?)"
        f" OR instr('room ' || {_plain('room')}, ?) OR instr({_plain('unit')}, ?)"
        f" OR key IN (SELECT subject FROM assignments WHERE {where} AND instr(lower(device), ?)))"
    )
    rows = db.execute(
        f"SELECT key FROM subjects WHERE {where} AND watched{holds_word * len(words)} LIMIT ?",
        (value, *(one for word in words for one in (*[word] * 4, value, word)), limit),
    )
    return [key for (key,) in rows]


def _plain(column: str) -> str:
    """Python is called only for a text that is not ASCII."""
    is_ascii = f"length({column}) IS length(CAST({column} AS BLOB))"
    return f"iif({is_ascii}, lower({column}), folded({column}))"


def _folded(text: str) -> str:
    letters = unicodedata.normalize("NFD", text)
    return "".join(one for one in letters if unicodedata.category(one)[0] != "M").lower()
