"""The labelled public recordings, their folds, and models that were fitted without each part."""

import gc
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.refit_models import TRAINING_FOLDERS
from sleepward.evaluation.labelled_files import read_labelled
from sleepward.runtime.progress_bar import ProgressBar
from stream_scoring.epochs import Track
from stream_scoring.evaluation.agreement import confusion
from stream_scoring.evaluation.folds import assign_folds
from stream_scoring.offline.arrays import EpochArrays, on_grid
from stream_scoring.offline.recording import Recording
from stream_scoring.operators import Bools, Floats
from stream_scoring.training.registry import fitted_spec, trainer_for

FOLDS = 3
PERSON = r"\d+"  # C1025 and P1025 are a couple; p15a and p15b are one patient
ACTIWATCH, DIARIES, PSG = TRAINING_FOLDERS
ACTIGRAPH = "rest-actigraph"
TRACKS = {ACTIWATCH: Track.REST, DIARIES: Track.REST, ACTIGRAPH: Track.REST, PSG: Track.SLEEP}


class Case(NamedTuple):
    folder: str
    name: str
    person: str
    fold: int
    recording: Recording
    epochs: EpochArrays  # only times and counts
    labels: Floats

    def tally(self, positive: Bools, where: Bools | bool = True) -> Floats:
        known = ~np.isnan(self.labels + self.epochs.counts) & where
        return confusion(self.labels[known] == 1, positive[known])

    def with_temperature(self) -> EpochArrays:
        channels = EpochArrays.of(self.recording, ["temperature"]).channels
        return replace(self.epochs, channels=channels)


class Studies:
    def __init__(self, data: Path, kept: Path, progress: ProgressBar) -> None:
        self.data, self.kept, self.progress = data, kept, progress
        self.cases: list[Case] = []
        for folder, track in TRACKS.items():
            files = read_labelled([data / folder], progress, PERSON)
            folds = assign_folds([file.person for file in files], FOLDS)
            for (name, person, recording), fold in zip(files, folds, strict=True):
                read = EpochArrays.of(recording)
                epochs = EpochArrays.of_counts(read.worn_counts, read.epoch_seconds, read.start)
                labels = on_grid(recording, recording.labels[track.name.lower()])
                self.cases.append(Case(folder, name, person, fold, recording, epochs, labels))
        gc.freeze()  # or every collection would walk a million epochs

    def of(self, folder: str) -> list[Case]:
        return [case for case in self.cases if case.folder == folder]

    def without_fold(self, request: str, case: Case) -> str:
        """The SPEC of a fit made as the shipped one is, but without this case's fold."""
        return self._fitted(request, str(case.fold), lambda other: other.fold != case.fold)

    def on_one_device(self, request: str, case: Case) -> str:
        """The same without the diaries' device, for fits that take counts as they are."""
        return self._fitted(
            request,
            f"{case.fold}-one",
            lambda other: other.fold != case.fold and other.folder != DIARIES,
        )

    def without_study(self, request: str, case: Case) -> str:
        return self._fitted(request, case.folder, lambda other: other.folder != case.folder)

    def _fitted(self, request: str, without: str, keep: Callable[[Case], bool]) -> str:
        path = self.kept / f"{file_name(request)}-{without}.json"
        if not path.exists():
            others = [c.recording for c in self.cases if c.folder in TRAINING_FOLDERS and keep(c)]
            model = trainer_for(request)(others, self.progress)
            path.write_text(model.to_json(f"All but {without}"))
        return fitted_spec(request, path)


def file_name(row: str) -> str:
    return re.sub(r"[^\w.-]", "_", row)
