"""`sleepward backup`, `restore` and `start-afresh`."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from sleepward.cli.options import DataFolder, load_settings
from sleepward.cli.printing import print_note
from stream_scoring.errors import InputError


def backup(
    file: Annotated[
        str, Argument(metavar="FILE", help="Where to write it. In a folder, it is named by time.")
    ],
    data: DataFolder = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace FILE if it exists.")] = False,
) -> None:
    """Copy the journal to one checked file, also while the service runs."""
    from sleepward.maintenance.backup import back_up, note_in_audit, plain_errors

    if file.endswith("/") and not Path(file).is_dir():
        raise InputError(f"there is no folder {file}")
    folder = load_settings(data=data).data
    written = back_up(folder, Path(file), overwrite=overwrite)
    print(f"Backed up to {written} ({written.stat().st_size / 1e6:,.1f} MB, checked)")
    try:
        with plain_errors("the journal cannot be written"):
            note_in_audit(folder, "journal.backup")
    except InputError as error:  # a full disk is a good reason for a backup, and must not fail it
        print_note(f"this backup is not in the audit record: {error}")


def restore(
    file: Annotated[Path, Argument(metavar="FILE", help="What `sleepward backup` wrote.")],
    data: DataFolder = None,
    replace: Annotated[
        bool, Option("--replace", help="Set aside the journal that the folder holds.")
    ] = False,
    resend_notices: Annotated[
        bool, Option("--resend-notices", help="Send the notifications that were waiting then.")
    ] = False,
) -> None:
    """Put a backup in place. The service must be stopped."""
    from sleepward.maintenance import backup as backups

    folder = load_settings(data=data).data
    done = backups.restore(file, folder, replace=replace, resend=resend_notices)
    when = done.made_at and f" of {datetime.fromtimestamp(done.made_at, UTC):%Y-%m-%d %H:%M} UTC"
    print(f"Restored the backup{when or ''} to {folder}")
    if done.replaced:
        print_note(
            f"the journal that was there is now {done.replaced}; delete it when you are sure"
        )
    if done.dropped_notices:
        print_note(f"{done.dropped_notices:,} notices that were waiting then are not sent again")
    for name in done.erased_since:
        print_note(f"{name} had been erased, and is back; run `sleepward erase --subject {name}`")
    print_note(
        "repeat any erasure, and any removal of a login or credential, made since the backup"
    )


def start_afresh(data: DataFolder = None) -> None:
    """Give a data folder that has lost its journal an empty one."""
    from sleepward.maintenance import backup as backups

    folder = load_settings(data=data).data
    backups.start_afresh(folder)
    print(f"{folder} has an empty journal. Add logins, credentials and residents again.")
