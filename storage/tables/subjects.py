"""Subjects: enrolled residents, and unassigned devices under their own id."""

import json
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from storage.journal import Db
from stream_scoring.errors import InputError, NotFoundError


class Subject(NamedTuple):
    key: int  # the journal's own number
    site: str
    id: str
    display_name: str | None
    room: str | None
    enrolled: bool
    watched: bool  # on the ward page
    discharged_at: int | None
    policy: str  # JSON: the alert settings that differ from the site's
    scorer: str | None = None  # None: the site's
    rest_scorer: str | None = None
    unit: str | None = None  # a corridor or another part of the site
    away_since: int | None = None

    @classmethod
    def unsaved(cls, site: str, subject_id: str) -> "Subject":
        """One that the journal does not have."""
        return cls(0, site, subject_id, None, None, False, True, None, "{}")

    @property
    def is_monitored(self) -> bool:
        """Whether their data can raise an alert now."""
        return bool(self.watched) and self.away_since is None

    def is_in(self, unit: str) -> bool:
        """Everyone is in the unit "", which stands for the whole site."""
        return not unit or plain_unit(self.unit) == plain_unit(unit)

    @property
    def label(self) -> str:
        """How staff know them. It is personal data, so it stays out of logs."""
        name = self.display_name or self.id
        return f"{name} (room {self.room})" if self.room else name


_SELECT = f"SELECT {', '.join(Subject._fields)} FROM subjects"
EACH = "(SELECT value FROM json_each(?))"  # for IN, with a JSON list


def plain_unit(unit: str | None) -> str:
    """Units are compared without regard to case or spacing."""
    return " ".join(unicodedata.normalize("NFC", unit or "").casefold().split())


def in_unit(db: Db, unit: str) -> tuple[str, str]:
    """A condition on the column `unit`, and the value of its one parameter. "" means any."""
    if not unit:
        return "? = ''", ""
    db.create_function("plain_unit", 1, plain_unit, deterministic=True)
    return "plain_unit(unit) = ?", plain_unit(unit)


def get_subject(db: Db, site: str, subject_id: str) -> Subject | None:
    row = db.execute(f"{_SELECT} WHERE site = ? AND id = ?", (site, subject_id)).fetchone()
    return row and Subject(*row)


def subject_by_key(db: Db, key: int) -> Subject:
    return Subject(*db.execute(f"{_SELECT} WHERE key = ?", (key,)).fetchone())


def add_subject(db: Db, site: str, subject_id: str) -> Subject:
    key = db.execute("INSERT INTO subjects (site, id) VALUES (?, ?)", (site, subject_id)).lastrowid
    assert key is not None
    return subject_by_key(db, key)


def save_subject(db: Db, subject: Subject) -> None:
    columns = ", ".join(f"{name} = ?" for name in Subject._fields[3:])
    db.execute(f"UPDATE subjects SET {columns} WHERE key = ?", (*subject[3:], subject.key))


def list_subjects(db: Db, site: str | None = None) -> list[Subject]:
    where = "WHERE site = ?" if site else "WHERE ? IS NULL"
    return [
        Subject(*row) for row in db.execute(f"{_SELECT} {where} ORDER BY site, id", (site or None,))
    ]


def at_sites(sites: Sequence[str] | None) -> tuple[str, str | None]:
    """A condition on the column `site`, and the value of its one parameter. None means all."""
    if sites is None:
        return "? IS NULL", None
    return ("site = ?", sites[0]) if len(sites) == 1 else (f"site IN {EACH}", json.dumps(sites))


def after_id(sites: Sequence[str] | None, after: str) -> tuple[str, tuple[str | None, ...]]:
    """A condition for the rows at `sites` that follow `site/id`, and its values."""
    site, _, last = after.partition("/")
    if sites is not None and list(sites) == [site]:
        return "site = ? AND id > ?", (site, last)
    where, value = at_sites(sites)
    return f"{where} AND (site, id) > (?, ?)", (value, site, last)


def page_of_subjects(
    db: Db, sites: Sequence[str] | None, after: str, limit: int, unit: str = ""
) -> list[Subject]:
    (where, values), (is_in_unit, unit) = after_id(sites, after), in_unit(db, unit)
    rows = db.execute(
        f"{_SELECT} WHERE {where} AND {is_in_unit} ORDER BY site, id LIMIT ?",
        (*values, unit, limit),
    )
    return [Subject(*row) for row in rows]


def subjects_by_keys(db: Db, keys: Sequence[int]) -> list[Subject]:
    rows = db.execute(f"{_SELECT} WHERE key IN {EACH}", (json.dumps(keys),))
    return [Subject(*row) for row in rows]


def count_watched(db: Db) -> int:
    return int(db.execute("SELECT count(*) FROM subjects WHERE watched").fetchone()[0])


def list_sites(db: Db) -> list[str]:
    # A skip scan of the index; DISTINCT would read every subject.
    rows = db.execute(
        "WITH RECURSIVE sites (site) AS (SELECT min(site) FROM subjects UNION ALL"
        " SELECT (SELECT min(site) FROM subjects WHERE site > sites.site)"
        " FROM sites WHERE site IS NOT NULL) SELECT site FROM sites WHERE site IS NOT NULL"
    )
    return [site for (site,) in rows]


def list_units(db: Db, site: str, *, without: int = 0) -> list[str]:
    """Those that have a resident now, other than the one with the key `without`."""
    rows = db.execute(
        "SELECT DISTINCT unit FROM subjects WHERE site = ? AND watched AND unit NOT NULL"
        " AND key != ? ORDER BY unit",
        (site, without),
    )
    return [unit for (unit,) in rows]


def find_subject(db: Db, name: str) -> Subject:
    """The subject called `site/id`, or just `id` if only one site has it."""
    site, _, subject_id = name.rpartition("/")
    sites = [site] if site else list_sites(db)
    found = [subject for site in sites if (subject := get_subject(db, site, subject_id))]
    if not found:
        raise NotFoundError(f"there is no subject {name!r}")
    if len(found) > 1:
        choices = " or ".join(f"{subject.site}/{subject.id}" for subject in found)
        raise InputError(f"several sites have {name!r}; use {choices}")
    return found[0]
