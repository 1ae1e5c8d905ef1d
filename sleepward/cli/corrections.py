"""`sleepward residents away`, `back`, `diary` and `exclude`."""

from datetime import date
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ingest.files.options import DateOrder, FileOptions
from sleepward.cli.options import DataFolder
from sleepward.cli.residents import TIME_HELP, ResidentId, Since, changing, time_of
from storage.tables.audit import command_line
from stream_scoring.errors import InputError


def away(
    resident: ResidentId,
    since: Since = None,
    until: Annotated[str | None, Option(metavar="TIME", help="Their return, if known.")] = None,
    data: DataFolder = None,
) -> None:
    """Mark a resident as away: no alerts, and no effect on their baseline."""
    from sleepward.residents import staff_corrections

    with changing(data, resident) as (tx, subject):
        times = (time_of(text, tx.zone(subject.site)) for text in (since, until))
        subject = staff_corrections.mark_away(tx, command_line(), subject, *times)
    end = f"until {until}" if until else "and raises no alert until `sleepward residents back`"
    print(f"{subject.site}/{subject.id} is marked as away {end}")


def back(
    resident: ResidentId,
    at: Annotated[str | None, Option(metavar="TIME", help=TIME_HELP)] = None,
    data: DataFolder = None,
) -> None:
    """End a resident's time away."""
    from sleepward.residents import staff_corrections

    with changing(data, resident) as (tx, subject):
        staff_corrections.mark_back(tx, command_line(), subject, time_of(at, tx.zone(subject.site)))
    print(f"{subject.site}/{subject.id} is back")


def diary(
    resident: ResidentId,
    file: Annotated[Path, Argument(metavar="FILE", help="CSV with date, bed_time, get_up_time.")],
    data: DataFolder = None,
    date_order: Annotated[DateOrder | None, Option(help="For dates such as 03/04/2026.")] = None,
) -> None:
    """Set the bed and get-up times of nights, past or still to come."""
    from ingest.files.diary import read_diary
    from sleepward.residents import staff_corrections

    with changing(data, resident) as (tx, subject):
        entries = read_diary(file, tx.zone(subject.site), FileOptions(date_order))
        staff_corrections.add_diary(tx, command_line(), subject, entries)
    print(f"Stored {len(entries)} diary entries for {subject.site}/{subject.id}")


def exclude(
    resident: ResidentId,
    night: Annotated[str, Argument(metavar="DATE", help="Of the night's evening.")],
    undo: Annotated[bool, Option("--undo", help="Use the night as it was measured.")] = False,
    data: DataFolder = None,
) -> None:
    """Leave a night out of averages, the baseline and alerts."""
    from sleepward.residents import staff_corrections

    try:
        evening = date.fromisoformat(night)
    except ValueError:
        raise InputError(f"{night!r} is not a date such as 2026-03-01") from None
    with changing(data, resident) as (tx, subject):
        staff_corrections.correct_night(tx, command_line(), subject, evening, None, not undo)
    state = "as measured" if undo else "excluded"
    print(f"The night of {evening} is {state} for {subject.site}/{subject.id}")
