"""`sleepward convert`."""

import sys
from typing import Annotated

from typer import Option

from ingest.files.options import FileOptions
from sleepward.cli.file_options import with_file_options
from sleepward.cli.options import FileTimezone, RecordingFile, load_settings


@with_file_options
def convert(
    file: RecordingFile,
    timezone: FileTimezone = None,
    labels: Annotated[
        bool, Option("--labels", help="Also print any sleep, rest, stage and vendor_sleep.")
    ] = False,
    *,
    file_options: FileOptions,
) -> None:
    """Print any device's file as a plain recording, at its own epoch length."""
    from sleepward.reports.plain_table import write_recording
    from sleepward.runtime.read_with_progress import read_with_progress

    zone = load_settings(timezone=timezone).timezone
    recording = read_with_progress(file, zone, file_options, labels=labels, for_scoring=False)
    write_recording(recording, zone, sys.stdout)
