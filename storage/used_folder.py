"""Tells a data folder that has lost its journal from a new one."""

from pathlib import Path

from stream_scoring.errors import InputError

LOCK_FILE = "service.lock"
# What a service of any release leaves behind, and only after it has made its journal.
_TRACES = (LOCK_FILE, "broker")


class LostJournalError(InputError):
    pass


def was_used(folder: Path) -> bool:
    return any((folder / name).exists() for name in _TRACES)


def refuse_if_used(journal: Path) -> None:
    """For a journal that is missing or empty. A new one would look like a quiet ward."""
    if was_used(journal.parent):
        raise LostJournalError(
            f"a service has used {journal.parent}, but its {journal.name} is missing or empty."
            " Put a backup in place with `sleepward restore FILE --replace`, or begin without any"
            " residents, logins or history with `sleepward start-afresh`"
        )
