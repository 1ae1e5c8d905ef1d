"""`sleepward import`."""

import sys
import time
from typing import Annotated

from typer import Option

from ingest.files.options import FileOptions
from sleepward.cli.file_options import with_file_options
from sleepward.cli.options import DataFolder, FileTimezone, RecordingFile, load_settings
from stream_scoring.errors import InputError


@with_file_options
def import_history(
    file: RecordingFile,
    subject: Annotated[
        str, Option("--subject", "--resident", metavar="ID", help="Whose it is: ID, or SITE/ID.")
    ],
    data: DataFolder = None,
    timezone: FileTimezone = None,
    *,
    file_options: FileOptions,
) -> None:
    """Load a recording as a resident's history, also while the service runs. It pages nobody."""
    from ingest.files.reader import read_recording
    from ingest.messages.fields import EARLIEST_TIME, MAX_SECONDS_AHEAD
    from sleepward.residents import history_import
    from sleepward.runtime.context import open_context

    settings = load_settings(data=data, timezone=timezone)
    with open_context(settings, create=True) as context:
        site, subject_id = history_import.import_target(context, subject)
        zone = context.settings.site(site).timezone or context.settings.timezone
        recording = read_recording(
            file, settings.timezone if timezone else zone or settings.timezone, file_options
        )
        if recording.epochs[0].time < EARLIEST_TIME:
            raise InputError(f"{file} begins before the year 2000; was the device's clock set?")
        if recording.epochs[-1].time > time.time() + MAX_SECONDS_AHEAD:
            raise InputError(f"{file} ends in the future; check --timezone and --date-order")
        outcome = history_import.import_recording(context, site, subject_id, recording)

    epochs = outcome.epochs
    print(
        f"Imported {epochs['new']:,} epochs for {site}/{subject_id}; "
        f"{epochs['duplicate']:,} were there already. "
        f"Valid nights: {outcome.valid_nights:,} (time zone {context.settings.zone_of(site).key})."
    )
    notes = {
        f"{site}/{subject_id} is new; name them with `sleepward residents enrol`": outcome.is_new,
        f"{epochs['clashing']:,} epochs differ from stored ones, which stand": epochs["clashing"],
        f"{epochs['late']:,} epochs were already final as missing; their counts are stored as "
        "late data, and change no state or night": epochs["late"],
    }
    for note in filter(notes.get, notes):
        print(f"Note: {note}", file=sys.stderr)
