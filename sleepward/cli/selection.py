"""Choosing whose data, and from when."""

from datetime import date, datetime, time, tzinfo
from typing import Annotated

from typer import Option

from storage.journal import Db
from storage.tables.subjects import Subject, find_subject, list_subjects
from stream_scoring.errors import InputError, NotFoundError

OnlySubject = Annotated[
    str | None, Option("--subject", metavar="ID", help="Only this one: ID, or SITE/ID.")
]
SinceDate = Annotated[
    str | None, Option("--since", metavar="DATE", help="Only from this date on, at the site.")
]


def chosen_subjects(db: Db, subject: str | None, site: str | None) -> list[Subject]:

    if subject is not None:
        return [find_subject(db, f"{site}/{subject}" if site and "/" not in subject else subject)]
    subjects = list_subjects(db, site)
    if site == "" or (site and not subjects):
        raise NotFoundError(f"there is no site {site!r}")
    return subjects


def start_of(day: str | None, zone: tzinfo) -> int:
    """The date's midnight, or 0 without a date."""
    if day is None:
        return 0
    try:
        return max(0, int(datetime.combine(date.fromisoformat(day), time(), zone).timestamp()))
    except ValueError:
        raise InputError(f"--since: {day!r} is not a date such as 2026-03-01") from None
