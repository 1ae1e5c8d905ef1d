"""What Home Assistant was last told of each subject. Times are uptimes."""

import json
from collections.abc import Sequence

from storage.journal import Db
from storage.tables.subjects import EACH

_WANTED = f"SELECT site, id FROM subjects WHERE watched AND site IN {EACH}"
_TOLD = "SELECT site, subject FROM home_assistant"


def to_announce(db: Db, sites: Sequence[str], before: float, limit: int) -> list[tuple[str, str]]:
    """The watched subjects of `sites`, except those announced since `before`."""
    query = f"{_WANTED} EXCEPT {_TOLD} WHERE NOT is_removed AND sent_at >= ? LIMIT ?"
    return db.execute(query, (json.dumps(sites), before, limit)).fetchall()


def to_remove(db: Db, sites: Sequence[str], limit: int) -> list[tuple[str, str]]:
    query = f"{_TOLD} WHERE NOT is_removed EXCEPT {_WANTED} LIMIT ?"
    return db.execute(query, (json.dumps(sites), limit)).fetchall()


def removed_before(db: Db, before: float, limit: int) -> list[tuple[str, str]]:
    query = f"{_TOLD} WHERE is_removed AND sent_at < ? LIMIT ?"
    return db.execute(query, (before, limit)).fetchall()


def discovered_sites(db: Db) -> set[str]:
    return {site for (site,) in db.execute("SELECT DISTINCT site FROM home_assistant")}


def note(db: Db, site: str, subject: str, now: float, *, is_removed: bool) -> None:
    query = "INSERT OR REPLACE INTO home_assistant VALUES (?, ?, ?, ?)"
    db.execute(query, (site, subject, is_removed, now))


def forget(db: Db, site: str, subject: str) -> bool:
    """Returns whether there was anything to forget."""
    query = "DELETE FROM home_assistant WHERE site = ? AND subject = ?"
    return db.execute(query, (site, subject)).rowcount > 0
