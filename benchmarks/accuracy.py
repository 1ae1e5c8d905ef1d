"""Every figure of docs/research/accuracy.md, by cross-validation through the real pipeline.

    python -m benchmarks.accuracy DATA [--models DIR] [--only SECTION ...]

Only times and counts reach the scorer. Each person is scored by models fitted to the other folds.
"""

import argparse
import gc
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.night_times import describe, errors_minutes, rest_intervals
from benchmarks.refit_models import OPERATORS, TRAINING_FOLDERS
from ingest.files.offsets import zone_of_offsets
from sleepward.evaluation.cross_validation import Candidate, Result, without_device_hints
from sleepward.evaluation.labelled_files import Labelled, read_labelled
from sleepward.runtime.progress_bar import ProgressBar
from stream_scoring.adaptive.model import AdaptiveModel
from stream_scoring.daily.policy import Policy
from stream_scoring.daily.report import make_report
from stream_scoring.engine.batching import Scoring
from stream_scoring.epochs import MAIN_TRACKS, Epoch, State, Track
from stream_scoring.evaluation.comparison import TIMINGS
from stream_scoring.evaluation.folds import assign_folds
from stream_scoring.offline.recording import Recording, ScoredRecording, score_recording
from stream_scoring.training import variations as vary
from stream_scoring.training.registry import TRAINERS
from stream_scoring.training.series import Series, spells
from stream_scoring.training.sleep import fit_sleep
from stream_scoring.training.variations import DAY

FOLDS = 3
PSG = "psg-patients"
PERSON = r"\d+"  # C1025 and P1025 are a couple; p15a and p15b are one patient
SHORT_DAYS = 4
Alteration = Callable[[Recording], Recording]
Run = Iterator[tuple[Labelled, ScoredRecording]]


class Study:
    def __init__(self, data: Path, models: Path, progress: ProgressBar) -> None:
        self.progress = progress
        self.files = {
            folder: read_labelled([data / folder], progress, PERSON)
            for folder in (*TRAINING_FOLDERS, "rest-actigraph")
        }
        gc.freeze()  # or every collection would walk a million epochs
        self.fold_of: dict[str, int] = {}
        for folder in TRAINING_FOLDERS:
            files = self.files[folder]
            folds = assign_folds([file.person for file in files], FOLDS)
            self.fold_of |= {file.name: fold for file, fold in zip(files, folds, strict=True)}
        self.scorings = [self._fit(fold, models) for fold in range(FOLDS)]
        self.patients = {file.name: self._fit_sleep(file, models) for file in self.files[PSG]}

    def _fit(self, fold: int, models: Path) -> Scoring:
        files = [file for folder in TRAINING_FOLDERS for file in self.files[folder]]
        others = [file.recording for file in files if self.fold_of[file.name] != fold]
        paths = {operator: models / f"{operator}-{fold}.json" for operator in OPERATORS}
        for operator, path in paths.items():
            if not path.exists():
                model = TRAINERS[operator](others, self.progress)
                path.write_text(model.to_json(f"All but fold {fold}"))
        return scoring_of(paths["adaptive"], paths["nonwear"])

    def _fit_sleep(self, patient: Labelled, models: Path) -> Scoring:
        """With so few patients, the sleep model is fitted to all but one, and not to two thirds."""
        fold, path = self.fold_of[patient.name], models / f"adaptive-{patient.name}.json"
        others = [Series.of(f.recording) for f in self.files[PSG] if f.person != patient.person]
        track_model, usual_scale = fit_sleep(others)
        rest = AdaptiveModel.load(models / f"adaptive-{fold}.json").rest
        model = AdaptiveModel(rest=rest, sleep_in_bed=track_model, usual_scale=usual_scale)
        path.write_text(model.to_json(f"All but {patient.name}"))
        return scoring_of(path, models / f"nonwear-{fold}.json")

    def run(
        self,
        folder: str,
        alter: Alteration | None = None,
        spec: str | None = None,
        every: int = 1,
    ) -> Run:
        """Each recording, changed, and scored by `spec` or else by its own fold's models."""
        fixed = Scoring(spec, spec) if spec else None
        for file in self.progress.each(f"Scoring {folder}", self.files[folder][::every]):
            recording = without_device_hints(alter(file.recording) if alter else file.recording)
            scoring = (
                fixed or self.patients.get(file.name) or self.scorings[self.fold_of[file.name]]
            )
            yield file._replace(recording=recording), score_recording(recording, scoring)


def scoring_of(adaptive: Path, nonwear: Path) -> Scoring:
    spec = f"adaptive:model={adaptive}+nonwear:model={nonwear}"
    return Scoring(spec, spec)


def show(title: str, run: Run) -> None:
    result = Result(Candidate(title, title))
    for file, scored in run:
        result.add(file, scored)
    for track, timing in result.comparisons:
        figures = result.figures(track, timing)
        kappa, found, spared = (
            figures.measures[m] for m in ("kappa", "sensitivity", "specificity")
        )
        print(
            f"{title:48} {timing:11} kappa {kappa.value:.3f} ({kappa.low:.3f} to {kappa.high:.3f})"
            f"  sensitivity {found.value:.1%}  specificity {spared.value:.1%}"
            f"  calibration error {figures.calibration_error:.3f}"
            f"  off-wrist {figures.called_off_wrist / figures.epochs:.2%}"
        )


def as_recording(series: Series) -> Recording:
    counts = np.where(np.isnan(series.count), None, series.count).tolist()
    epochs = [Epoch((series.first_step + i) * 60, 60, count) for i, count in enumerate(counts)]
    return Recording(epochs, labels={"rest": series.rest})


def first_days(alter: Callable[[Series], Series]) -> Alteration:
    def changed(recording: Recording) -> Recording:
        series = Series.of(recording)
        return as_recording(alter(series.take(np.arange(min(len(series), SHORT_DAYS * DAY)))))

    return changed


def times(gain: float) -> Alteration:
    def scaled(recording: Recording) -> Recording:
        epochs = [e._replace(count=e.count and e.count * gain) for e in recording.epochs]
        return replace(recording, epochs=epochs)

    return scaled


def share(part: list[np.ndarray]) -> str:
    return f"{np.concatenate(part).mean():.2%}"


def rest(study: Study) -> None:
    runs = list(study.run("rest-actiwatch"))
    show("Actiwatch", iter(runs))
    errors, off_wrist, asleep_in_bed, asleep_when_still = [], [], [], []
    for file, scored in runs:
        recording, sleep = file.recording, scored.final[Track.SLEEP]
        nights = make_report(scored.scored_epochs(), zone_of_offsets(recording), Policy()).nights
        errors += [errors_minutes(interval, nights) for interval in rest_intervals(recording)]
        in_bed = (recording.labels["rest"] == 1) & (sleep != State.MISSING)
        still_and_up = (recording.labels["rest"] == 0) & (recording.count == 0)
        off_wrist.append(sleep[in_bed] == State.OFF_WRIST)
        asleep_in_bed.append(sleep[in_bed] == State.SLEEP)
        asleep_when_still.append(sleep[still_and_up] == State.SLEEP)
    print(f"Bed and get-up times, median error and share within 30 min: {describe(errors)}")
    print(f"Worn rest called off-wrist {share(off_wrist)}, called sleep {share(asleep_in_bed)}")
    print(f"Zero minutes outside rest called sleep {share(asleep_when_still)}")


def device(study: Study) -> None:
    show("ActiGraph, shipped models", study.run("rest-actigraph", spec="adaptive"))


def sleep(study: Study) -> None:
    show("Polysomnography", study.run(PSG))
    for gain in (0.2, 20):
        show(f"Polysomnography, counts x {gain}", study.run(PSG, times(gain)))


def baselines(study: Study) -> None:
    for spec in ("sadeh", "oakley"):
        show(f"Polysomnography, {spec}", study.run(PSG, spec=spec))
    for folder in ("rest-actigraph", "rest-actiwatch"):
        show(f"{folder}, sadeh+median-cascade", study.run(folder, spec="sadeh+median-cascade"))


def wear(study: Study) -> None:
    """Flagged spells of an hour or more become zeros, with a bump in one minute of a hundred."""
    random = np.random.default_rng(1)

    def on_the_table(recording: Recording) -> Recording:
        series = Series.of(recording)
        off = vary.flagged_spells(series)
        changed = as_recording(vary.on_the_table(series, random, off, 0.01))
        return replace(changed, labels={**changed.labels, "off": off * 1.0})

    by_spell, false = [], []
    for file, scored in study.run("rest-actiwatch", on_the_table):
        labels, states = file.recording.labels, scored.final[Track.REST]
        called = states == State.OFF_WRIST
        by_spell += [called[start:end] for start, end in spells(labels["off"] == 1)]
        false.append(called[(labels["rest"] == 1) & (states != State.MISSING)])
    short = [spell for spell in by_spell if len(spell) < DAY]
    print(f"Off-wrist minutes found {share(by_spell)}; in spells under a day {share(short)}")
    print(f"Worn rest called off-wrist {share(false)}")


def robustness(study: Study) -> None:
    """The first days of every third recording, changed in one way at a time."""
    random = np.random.default_rng(2)
    changes: dict[str, Callable[[Series], Series]] = {
        "unchanged": lambda s: s,
        "counts / 5": lambda s: replace(s, count=s.count / 5),
        "counts x 20": lambda s: replace(s, count=s.count * 20),
        "clock + 12 h": lambda s: replace(s, first_step=s.first_step + DAY // 2),
        "noise floor": lambda s: vary.with_noise_floor(s, random),
        "days at 30% from day 3": lambda s: vary.with_quiet_days(s, 0.3, 2 * DAY),
        "reversed from day 3": lambda s: s.take(np.r_[: 2 * DAY, 5 * DAY // 2 : len(s)]),
    }
    for title, alter in changes.items():
        run = study.run("rest-actiwatch", first_days(alter), every=3)
        show(f"First {SHORT_DAYS} days, {title}", run)


def naps(study: Study) -> None:
    """One nap of each length, and two hours up at night, copied from the person's own data."""
    random, lengths = np.random.default_rng(3), (60, 90, 120)

    def disturbed(recording: Recording) -> Recording:
        series = Series.of(first_days(lambda s: s)(recording))
        changed, marks = vary.with_broken_nights(series, random, 1, (120, 120)), {}
        marks["up at night"] = (series.rest == 1) & (changed.rest == 0)
        for length in lengths:
            before, changed = changed, vary.with_naps(changed, random, 1, (length, length))
            marks[f"{length} min nap"] = (before.rest == 0) & (changed.rest == 1)
        return replace(as_recording(changed), labels={k: v * 1.0 for k, v in marks.items()})

    runs = list(study.run("rest-actiwatch", disturbed))
    for name in runs[0][0].recording.labels:
        shares = [
            f"{timing} {track.name.lower()} "
            + share(
                [
                    getattr(scored, timing)[track][file.recording.labels[name] == 1] == State.SLEEP
                    for file, scored in runs
                ]
            )
            for timing in TIMINGS
            for track in MAIN_TRACKS
        ]
        print(f"Minutes of {name} called: {', '.join(shares)}")


SECTIONS = {s.__name__: s for s in (sleep, device, rest, wear, naps, robustness, baselines)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="The folder of public recordings")
    parser.add_argument("--models", type=Path, help="Keep the folds' models here, and reuse them")
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    options = parser.parse_args()
    with TemporaryDirectory() as scratch, ProgressBar() as progress:
        models = options.models or Path(scratch)
        models.mkdir(parents=True, exist_ok=True)
        study = Study(options.data, models, progress)
        for name in options.only:
            SECTIONS[name](study)


if __name__ == "__main__":
    main()
