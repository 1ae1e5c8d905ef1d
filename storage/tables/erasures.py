"""What is remembered of an erasure: that it happened, and which epochs must not come back."""

import hashlib
from typing import NamedTuple

from storage.journal import Db


class WearSpan(NamedTuple):
    """A span of time during which someone wore a device."""

    device: str
    since: int
    until: int


def digest_of(site: str, name: str) -> bytes:
    """A hash of an id, so that the id can be recognised without being stored."""
    return hashlib.sha256(f"{site}/{name}".encode()).digest()[:16]


def add_erased_span(db: Db, site: str, span: WearSpan) -> None:
    values = (digest_of(site, span.device), span.since, span.until)
    db.execute("INSERT OR IGNORE INTO erased_spans VALUES (?, ?, ?)", values)


def end_of_erased_spans(db: Db) -> int:
    return int(db.execute("SELECT max(until) FROM erased_spans").fetchone()[0] or 0)


def erased_spans(db: Db, site: str, device: str) -> list[WearSpan]:
    rows = db.execute(
        "SELECT since, until FROM erased_spans WHERE device_digest = ?", (digest_of(site, device),)
    )
    return [WearSpan(device, *row) for row in rows]


def add_erasure(db: Db, subject: int, digest: bytes, now: int) -> None:
    db.execute("INSERT INTO erasures VALUES (?, ?, ?, NULL)", (subject, digest, now))


def erased_subjects(db: Db) -> dict[int, bytes]:
    """The digest of each erased subject's id, by the key that the subject had."""
    return dict(db.execute("SELECT subject, digest FROM erasures"))


def set_unfinished(db: Db, subject: int, plan: str | None) -> None:
    db.execute("UPDATE erasures SET unfinished = ? WHERE subject = ?", (plan, subject))


def unfinished_plans(db: Db) -> list[str]:
    return [plan for (plan,) in db.execute("SELECT unfinished FROM erasures") if plan]
