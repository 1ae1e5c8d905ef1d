"""`sleepward heart`."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ingest.files.options import FileOptions
from sleepward.cli.file_options import with_file_options
from sleepward.cli.options import FileTimezone, load_settings
from stream_scoring.errors import InputError

DEFAULT_EPOCH_SECONDS = 60


@with_file_options
def heart(
    file: Annotated[
        Path, Argument(metavar="FILE", help="RR intervals, heart rates, or an ECG as CSV or EDF.")
    ],
    join: Annotated[
        Path | None,
        Option(metavar="RECORDING", help="Use this recording's epochs, counts and labels."),
    ] = None,
    ecg_hz: Annotated[
        float | None, Option(metavar="N", help="The sampling rate of an ECG in a table.")
    ] = None,
    timezone: FileTimezone = None,
    *,
    file_options: FileOptions,
) -> None:
    """Print heart rate and its variability as a plain recording, for experimental sleep stages."""
    from ingest.files.heart import read_heart, uncounted_epochs, with_heart
    from sleepward.reports.plain_table import write_recording
    from sleepward.runtime.read_with_progress import read_with_progress

    zone = load_settings(timezone=timezone).timezone
    beats = read_heart(file, zone, file_options, ecg_hz)
    if join:
        recording = read_with_progress(
            join, zone, replace(file_options, start=None, time_column=None), labels=True
        )
    else:
        recording = uncounted_epochs(beats, file_options.epoch_seconds or DEFAULT_EPOCH_SECONDS)
    recording = with_heart(recording, beats)
    rated = sum(epoch.heart_rate is not None for epoch in recording.epochs)
    if not rated:
        raise InputError(f"{file}: no epoch has enough plausible beats for a heart rate")
    write_recording(recording, zone, sys.stdout)
    print(f"{rated:,} of {len(recording.epochs):,} epochs have a heart rate", file=sys.stderr)
