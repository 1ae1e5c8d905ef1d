"""`sleepward import`."""

import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from ingest.files.options import FileOptions
from sleepward.cli.file_options import with_file_options
from sleepward.cli.options import DataFolder, FileTimezone, load_settings
from sleepward.cli.printing import print_note, printable
from sleepward.cli.residents import SiteId
from stream_scoring.errors import InputError

if TYPE_CHECKING:
    from zoneinfo import ZoneInfo

    from sleepward.runtime.context import Context


@with_file_options
def import_history(
    file: Annotated[
        Path,
        Argument(metavar="FILE", help="A recording, or a folder of them named by resident id."),
    ],
    subject: Annotated[
        str | None,
        Option("--subject", "--resident", metavar="ID", help="Whose it is: ID, or SITE/ID."),
    ] = None,
    site: SiteId = None,
    add_unknown: Annotated[
        bool, Option("--add-unknown", help="In a folder, make a subject for an unknown id.")
    ] = False,
    data: DataFolder = None,
    timezone: FileTimezone = None,
    *,
    file_options: FileOptions,
) -> None:
    """Load recordings as residents' history, also while the service runs. It pages nobody."""
    from sleepward.residents.history_folder import recordings_in
    from sleepward.runtime.context import open_context
    from sleepward.runtime.progress_bar import ProgressBar

    if not (subject or file.is_dir()):
        raise InputError(f"{file} is not a folder, so say whose it is with --subject")
    if subject and site:
        subject = f"{site}/{subject.removeprefix(f'{site}/')}"
    settings = load_settings(data=data, timezone=timezone)
    with open_context(settings, create=True) as context:
        load = partial(_import_file, context, settings.timezone, bool(timezone), file_options)
        if subject and not file.is_dir():
            load(file, subject)
            return
        files, failed = recordings_in(file), 0
        with ProgressBar() as progress:
            for done, each in enumerate(files):
                show = partial(_show, progress, done, len(files))
                try:
                    show(0)
                    load(each, subject or _owner(context, file, each, site, add_unknown), show)
                except InputError as error:
                    cause = str(error).removeprefix(f"{each}: ").removeprefix(f"{each} ")
                    print(printable(f"Not imported: {each}: {cause}"), file=sys.stderr)
                    failed += 1
    print(f"Imported {len(files) - failed:,} of {len(files):,} files.")
    if failed:
        raise InputError("mend the files named above and run it again; nothing is stored twice")


def _show(progress: Callable[[str, float], None], done: int, total: int, share: float) -> None:
    # Off a terminal each call with news is a line, so there one for each file is enough.
    if not share or sys.stderr.isatty():
        progress(f"Importing file {done + 1:,} of {total:,}", (done + share) / total)


def _owner(context: "Context", folder: Path, file: Path, site: str | None, add: bool) -> str:
    from sleepward.residents.history_folder import id_in_name, owner_of
    from storage.tables.subjects import list_subjects

    name = id_in_name(folder, file)
    with context.read() as tx:
        owner = owner_of(name, list_subjects(tx.db, site))
    if owner:
        return f"{owner.site}/{owner.id}"
    if not add:
        raise InputError(f"nobody has the id {name!r}; rename it, enrol them or give --add-unknown")
    return f"{site}/{name}" if site else name


def _import_file(
    context: "Context",
    own_zone: "ZoneInfo | None",
    is_zone_given: bool,
    options: FileOptions,
    file: Path,
    subject: str,
    show: Callable[[float], None] | None = None,
) -> None:
    from ingest.files.reader import read_recording
    from ingest.messages.fields import EARLIEST_TIME, MAX_SECONDS_AHEAD
    from sleepward.residents import history_import
    from sleepward.runtime.read_with_progress import read_with_progress

    site, subject_id = history_import.import_target(context, subject)
    zone = context.settings.site(site).timezone or context.settings.timezone
    read = read_recording if show else read_with_progress  # a folder has a bar of its own
    recording = read(file, own_zone if is_zone_given else zone or own_zone, options)
    if recording.epochs[0].time < EARLIEST_TIME:
        raise InputError(f"{file} begins before the year 2000; was the device's clock set?")
    if recording.epochs[-1].time > time.time() + MAX_SECONDS_AHEAD:
        raise InputError(f"{file} ends in the future; check --timezone and --date-order")
    show = show or (lambda _: None)
    outcome = history_import.import_recording(context, site, subject_id, recording, show)

    epochs = outcome.epochs
    print(
        f"Imported {epochs['new']:,} epochs for {site}/{subject_id}; "
        f"{epochs['duplicate']:,} were there already. "
        f"Valid nights: {outcome.valid_nights:,} (time zone {context.settings.zone_of(site).key}).",
        flush=True,
    )
    notes = {
        f"{site}/{subject_id} is new; name them with `sleepward residents enrol`": outcome.is_new,
        f"{epochs['clashing']:,} epochs differ from stored ones, which stand": epochs["clashing"],
        f"{epochs['late']:,} epochs were already final as missing; their counts are stored as "
        "late data, and change no state or night": epochs["late"],
    }
    for note in filter(notes.get, notes):
        print_note(note)
