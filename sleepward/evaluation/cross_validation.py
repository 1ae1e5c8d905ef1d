"""Scores labelled recordings through the real pipeline, refitting in folds where asked."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Literal, NamedTuple, Self

from sleepward.evaluation.labelled_files import Labelled
from sleepward.runtime.progress_bar import ProgressBar
from stream_scoring.engine.batching import Scoring
from stream_scoring.epochs import Epoch, Track
from stream_scoring.errors import InputError
from stream_scoring.evaluation.comparison import (
    TIMINGS,
    Comparison,
    Timing,
    compare,
    labelled_tracks,
)
from stream_scoring.evaluation.folds import assign_folds
from stream_scoring.evaluation.group import Figures, summarise
from stream_scoring.offline.recording import Recording, ScoredRecording, score_recording

Mode = Literal["individual", "comparison", "group"]


class Candidate(NamedTuple):
    """The SPECs of the two tracks, indexed by `Track`."""

    sleep: str
    rest: str

    @classmethod
    def of(cls, sleep: str | None, rest: str | None) -> Self:
        scoring = Scoring(sleep, rest)  # fills in the defaults, and refuses a bad SPEC
        return cls(scoring.sleep, scoring.rest)


@dataclass
class Result:
    """One candidate's tallies. The states themselves are kept only for a lone recording."""

    candidate: Candidate
    comparisons: dict[tuple[Track, Timing], list[Comparison]] = field(default_factory=dict)
    scored: ScoredRecording | None = None

    def add(self, file: Labelled, scored: ScoredRecording) -> None:
        for track in labelled_tracks(file.recording):
            for timing in TIMINGS:
                comparison = compare(file.recording, scored, track, timing, file.name, file.person)
                self.comparisons.setdefault((track, timing), []).append(comparison)

    def figures(self, track: Track, timing: Timing) -> Figures:
        return summarise(sorted(self.comparisons[track, timing], key=lambda each: each.name))


def mode_of(files: Sequence[Labelled]) -> Mode:
    """González's three modes (section 4.2)."""
    unlabelled = [file.name for file in files if not labelled_tracks(file.recording)]
    if len(files) == 1:
        return "individual" if unlabelled else "comparison"
    if unlabelled:
        raise InputError(
            f"{unlabelled[0]} has no `sleep` or `rest` labels; in a group, all need them"
        )
    return "group"


def without_device_hints(recording: Recording) -> Recording:
    """Only times and counts. An epoch that was flagged off-wrist becomes a missing one."""
    epochs = [Epoch(e.time, e.seconds, None if e.off_wrist else e.count) for e in recording.epochs]
    return replace(recording, epochs=epochs)


def evaluate_group(
    files: Sequence[Labelled],
    candidates: Sequence[Candidate],
    folds: int | None,
    progress: ProgressBar,
) -> list[Result]:
    results = [Result(candidate) for candidate in candidates]
    rounds = _refitted(files, candidates, folds, progress) if folds else [(files, candidates)]
    for tested, fitted in rounds:
        for result, candidate in zip(results, fitted, strict=True):
            scoring = Scoring(candidate.sleep, candidate.rest)
            for file in progress.each(f"Scoring with {result.candidate.sleep}", tested):
                scored = score_recording(file.recording, scoring)
                result.add(file, scored)
                result.scored = scored if len(files) == 1 else None
    return results


def _refitted(
    files: Sequence[Labelled], candidates: Sequence[Candidate], folds: int, progress: ProgressBar
) -> Iterator[tuple[Sequence[Labelled], Sequence[Candidate]]]:
    """Each fold's recordings, and the candidates with models fitted to everyone else."""
    from stream_scoring.training.registry import TRAINERS

    specs = [spec for candidate in candidates for spec in candidate]
    learned = re.compile(rf"(?:^|\+)\s*({'|'.join(TRAINERS)})(?=\s*(?:[:+]|$))", re.IGNORECASE)
    operators = sorted({name.lower() for spec in specs for name in learned.findall(spec)})
    if any(re.search(r"[,:]\s*model\s*=", spec) for spec in specs):
        raise InputError("--folds fits its own models, so a SPEC cannot also name one")
    fold_of = assign_folds([file.person for file in files], folds)
    with TemporaryDirectory() as folder:

        def with_model(found: re.Match[str]) -> str:
            return f"{found[0]}:model={Path(folder, found[1].lower())}"

        for fold in range(folds):
            progress("Folds", fold / folds)
            others = [file.recording for file, at in zip(files, fold_of, strict=True) if at != fold]
            for operator in operators:
                model = TRAINERS[operator](others, progress)
                Path(folder, operator).write_text(model.to_json(f"All but fold {fold + 1}"))
            yield (
                [file for file, at in zip(files, fold_of, strict=True) if at == fold],
                [Candidate(*(learned.sub(with_model, spec) for spec in c)) for c in candidates],
            )
