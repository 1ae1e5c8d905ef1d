"""`sleepward dead-letters`."""

from datetime import UTC, datetime
from typing import Annotated

from typer import Option

from sleepward.cli.options import AsJson, DataFolder, load_settings
from sleepward.cli.printing import print_rows
from storage.journal import Journal
from storage.tables.dead_letters import read_dead_letters


def dead_letters(
    data: DataFolder = None,
    last: Annotated[int, Option(metavar="N", min=1, max=1000, help="How many to show.")] = 1000,
    as_json: AsJson = False,
) -> None:
    """Show the messages that were rejected, and why. --json adds their payloads."""
    with Journal(load_settings(data=data).data) as journal, journal.read() as db:
        letters = read_dead_letters(db, last)
    rows = [
        letter.as_json()
        | {"received_at": datetime.fromtimestamp(letter.received_at, UTC).isoformat()}
        for letter in letters
    ]
    print_rows(rows, ("received_at", "source", "reason"), as_json=as_json)
