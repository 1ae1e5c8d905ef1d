"""Subjects: enrolled residents, and devices that stand for themselves."""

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
    watched: bool  # on the ward page, and able to raise alerts
    discharged_at: int | None
    policy: str  # JSON: the alert settings that differ from the site's
    scorer: str | None = None  # None: the site's
    rest_scorer: str | None = None

    @property
    def label(self) -> str:
        """How staff know them. It is personal data, so it stays out of logs."""
        name = self.display_name or self.id
        return f"{name} (room {self.room})" if self.room else name


_SELECT = f"SELECT {', '.join(Subject._fields)} FROM subjects"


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


def count_watched(db: Db) -> int:
    return int(db.execute("SELECT count(*) FROM subjects WHERE watched").fetchone()[0])


def list_sites(db: Db) -> list[str]:
    return [site for (site,) in db.execute("SELECT DISTINCT site FROM subjects ORDER BY site")]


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
