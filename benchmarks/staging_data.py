"""The public nights with a hypnogram, as labelled recordings."""

import csv
import gzip
from collections.abc import Sequence
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from ingest.files.hypnogram import stage_of
from ingest.files.reader import read_recording
from sleepward.evaluation.labelled_files import Labelled, read_labelled
from sleepward.runtime.progress_bar import ProgressBar
from stream_scoring.epochs import Epoch
from stream_scoring.errors import InputError
from stream_scoring.offline.recording import Recording

_LABORATORY = ZoneInfo("Europe/Berlin")
# psg-heart has no dates, and no model reads the clock.
_ANY_MIDNIGHT = 1_546_300_800


def patients(data: Path, progress: ProgressBar) -> list[Labelled]:
    """p15a and p15b are one person."""
    return read_labelled([data / "psg-patients"], progress, person_pattern=r"p\d+")


def raw_patients(data: Path, counted: Sequence[Labelled], progress: ProgressBar) -> list[Labelled]:
    """The same nights from raw acceleration. Both forms begin at the first sample."""
    nights = []
    for night in progress.each("Reading raw acceleration", counted):
        recording = read_recording(data / "psg-patients-raw" / f"{night.name}.npy", _LABORATORY)
        size = len(recording.epochs)
        labels = np.append(night.recording.labels["stage"], np.full(size, np.nan))[:size]
        nights.append(
            night._replace(recording=Recording(recording.epochs, labels={"stage": labels}))
        )
    return nights


def watch_wearers(data: Path) -> list[Labelled]:
    """psg-heart, whose two published features become `Epoch.features` and never a heart rate."""
    files = sorted((data / "psg-heart").glob("*.csv.gz"))
    if not files:
        raise InputError(f"{data} has no psg-heart recordings")
    names = [file.name.removesuffix(".csv.gz") for file in files]
    return list(map(Labelled, names, names, map(_watch_night, files)))


def _watch_night(file: Path) -> Recording:
    with gzip.open(file, "rt") as text:
        rows = {int(row["epoch"]): row for row in csv.DictReader(text)}
    epochs = [Epoch(_ANY_MIDNIGHT + 30 * at, 30, None) for at in range(max(rows) + 1)]
    labels = np.full(len(epochs), np.nan)
    for at, row in rows.items():
        features = {name: float(row[name]) for name in ("smoothed_count", "heart_feature")}
        # The count only says that the epoch is not missing. With a pulse, the watch was worn.
        epochs[at] = epochs[at]._replace(
            count=features["smoothed_count"], off_wrist=False, features=features
        )
        labels[at] = stage_of(row["stage"])
    return Recording(epochs, [0] * len(epochs), {"stage": labels})
