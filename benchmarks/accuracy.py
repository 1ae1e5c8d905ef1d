"""Every figure of docs/research/accuracy.md, by cross-validation through the real pipeline.

    python -m benchmarks.accuracy DATA [--keep DIR] [--only SECTION ...]

Unless a line says so, only times and counts reach the scorer.
"""

import argparse
import csv
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from datetime import datetime
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks import alterations
from benchmarks.night_times import describe, errors_minutes, rest_intervals
from benchmarks.studies import ACTIGRAPH, ACTIWATCH, DIARIES, PSG, TRACKS, Case, Studies
from ingest.files.offsets import zone_of_offsets
from ingest.files.reader import read_recording
from sleepward.runtime.progress_bar import ProgressBar
from stream_scoring.adaptive.model import AdaptiveModel
from stream_scoring.daily.policy import Policy
from stream_scoring.daily.report import make_report
from stream_scoring.engine.pipeline import Codes, Pipeline
from stream_scoring.epochs import State, Track
from stream_scoring.evaluation.agreement import confusion, measures
from stream_scoring.offline.arrays import EpochArrays, both_states, final_states
from stream_scoring.offline.recording import ScoredRecording
from stream_scoring.operators import Bools
from stream_scoring.training import variations as vary
from stream_scoring.training.series import Series
from stream_scoring.training.sleep import fit_sleep
from stream_scoring.training.variations import DAY

SpecFor = Callable[[Case], str]


def final(spec: str, epochs: EpochArrays) -> Codes:
    return final_states(Pipeline(spec, epochs.epoch_seconds), epochs)


def share(parts: Iterable[Bools]) -> str:
    return f"{np.concatenate(list(parts)).mean():.2%}"


def show(title: str, cases: Sequence[Case], states: Sequence[Codes]) -> None:
    """Kappa with its bootstrap interval over people; then without the epochs called off-wrist."""
    by_person, worn = defaultdict(lambda: np.zeros(4)), np.zeros(4)
    for case, both in zip(cases, states, strict=True):
        track = both[TRACKS[case.folder]]
        by_person[case.person] += case.tally(track == State.SLEEP)
        worn += case.tally(track == State.SLEEP, track != State.OFF_WRIST)
    cells = np.array(list(by_person.values()))
    draws = np.random.default_rng(0).choice(cells, (1000, len(cells))).sum(axis=1)
    low, high = np.percentile([measures(draw)["kappa"] for draw in draws], (2.5, 97.5))
    found = measures(cells.sum(axis=0))
    print(
        f"{title:52} kappa {found['kappa']:.3f} ({low:.2f} to {high:.2f}), "
        f"{found['sensitivity']:.1%}/{found['specificity']:.1%}; "
        f"worn only {measures(worn)['kappa']:.3f}"
    )


def agreement(title: str, cases: Sequence[Case], spec_for: SpecFor) -> list[Codes]:
    runs = [both_states(Pipeline(spec_for(c), c.epochs.epoch_seconds), c.epochs) for c in cases]
    show(f"{title}, provisional", cases, [provisional for provisional, _ in runs])
    show(f"{title}, final", cases, finals := [states for _, states in runs])
    return finals


def night_times(cases: Sequence[Case], finals: Sequence[Codes]) -> None:
    errors, policy = [], Policy(use_markers=False)
    for case, states in zip(cases, finals, strict=True):
        recording, unknown = case.recording, np.full(states.shape, np.nan)
        scored = ScoredRecording(recording.epochs, states, states, unknown, unknown, unknown[0] > 0)
        nights = make_report(scored.scored_epochs(), zone_of_offsets(recording), policy).nights
        errors += [errors_minutes(interval, nights) for interval in rest_intervals(recording)]
    print(f"  Times, median error and share within 30 min: {describe(errors)}")


def actiwatch(studies: Studies, spec_for: SpecFor) -> None:
    cases = studies.of(ACTIWATCH)
    finals = agreement("Actiwatch", cases, spec_for)
    night_times(cases, finals)
    pairs = [(case, states[Track.SLEEP]) for case, states in zip(cases, finals, strict=True)]
    in_bed = [sleep[(case.labels == 1) & (sleep != State.MISSING)] for case, sleep in pairs]
    still = [sleep[(case.labels == 0) & (case.epochs.counts == 0)] for case, sleep in pairs]
    print(f"  Rest called off-wrist {share(each == State.OFF_WRIST for each in in_bed)}")
    print(f"  Rest called sleep {share(each == State.SLEEP for each in in_bed)}")
    print(f"  Zero minutes outside rest called sleep {share(s == State.SLEEP for s in still)}")


def wear(
    cases: Sequence[Case], unworn: Sequence[tuple[Bools, Bools]], finals: dict[str, list[Codes]]
) -> None:
    off, brief = np.hstack(unworn)
    plain = np.hstack([alterations.plain_wear_rules(Series.of(case.recording)) for case in cases])
    for (title, states), by_rule in zip(finals.items(), plain, strict=True):
        sleep = np.hstack(states)[Track.SLEEP]
        found, worn = sleep == State.OFF_WRIST, ~off & ~brief
        print(
            f"  With {title}: unworn found {found[off].mean():.1%}, called sleep "
            f"{np.mean(sleep[off] == State.SLEEP):.1%}; worn marked {found[worn].mean():.2%}\n"
            f"    The plain rule finds {by_rule[off].mean():.1%} and marks "
            f"{by_rule[worn].mean():.2%}; of its finds, ours has {found[off & by_rule].mean():.1%}"
        )


def diaries(studies: Studies, spec_for: SpecFor) -> None:
    cases = studies.of(DIARIES)
    unworn = [alterations.cold_spells(Series.of(case.recording)) for case in cases]
    from_counts = agreement("Diaries", cases, spec_for)
    with_temperature = [final(spec_for(case), case.with_temperature()) for case in cases]
    show("Diaries with temperature, final", cases, with_temperature)
    night_times(cases, from_counts)
    wear(cases, unworn, {"counts": from_counts, "temperature": with_temperature})
    with (studies.data / "rest-diaries-nights.csv").open() as file:
        nights = [night for night in csv.DictReader(file) if night["sleep_minutes"]]
    errors = []
    for case, (sleep, _), (off, _) in zip(cases, from_counts, unworn, strict=True):
        for night in (night for night in nights if night["person"] == case.name):
            times = [datetime.fromisoformat(night[key]) for key in ("bed_time", "get_up_time")]
            bed = slice(*(int(time.timestamp() - case.epochs.start) // 60 for time in times))
            if len(off[bed]) and off[bed].mean() < 0.2:
                errors.append((sleep[bed] == State.SLEEP).sum() - float(night["sleep_minutes"]))
    print(
        f"  Sleep less the diary's, {len(errors)} worn nights: median {np.median(errors):.0f} min, "
        f"over 2 h short {np.mean(np.less(errors, -120)):.1%}"
    )


def laboratory(studies: Studies, spec_for: SpecFor) -> None:
    cases = studies.of(PSG)
    agreement("Polysomnography", cases, spec_for)
    for gain in (0.2, 20):
        scaled = [replace(case.epochs, counts=case.epochs.counts * gain) for case in cases]
        show(f"  counts x {gain}", cases, list(map(final, map(spec_for, cases), scaled)))

    def without_patient(case: Case) -> str:
        others = [Series.of(other.recording) for other in cases if other.person != case.person]
        sleep, usual_scale = fit_sleep(others)
        rest = AdaptiveModel.load(Path(spec_for(case).partition("=")[2])).rest
        model = AdaptiveModel(rest=rest, sleep_in_bed=sleep, usual_scale=usual_scale)
        (path := studies.kept / "one-patient.json").write_text(model.to_json("All but one"))
        return f"adaptive:model={path}"

    agreement("Polysomnography, one patient left out", cases, without_patient)


def other_studies(studies: Studies, _: SpecFor) -> None:
    """Each by a model that has seen nothing of its study."""
    print("With the study left out:")
    for section in (actiwatch, diaries):
        section(studies, partial(studies.without_study, "adaptive"))
    agreement("ActiGraph", studies.of(ACTIGRAPH), lambda _: "adaptive")
    cells = np.zeros(4)
    for path in sorted((studies.data / "psg-heart").glob("*.csv.gz")):
        rows = np.genfromtxt(path, str, delimiter=",", skip_header=1)
        epoch, stage = rows[:, 0].astype(int), rows[:, 3]
        counts = np.full(epoch.max() + 1, np.nan)
        counts[epoch] = rows[:, 1].astype(float)
        sleep = final("adaptive", EpochArrays.of_counts(counts, 30, 0))[0, epoch] == State.SLEEP
        cells += confusion(stage[stage != ""] != "W", sleep[stage != ""])
    print("Apple Watch, sleep:", {name: round(float(v), 3) for name, v in measures(cells).items()})
    hours = []
    for path in sorted((studies.data / "older-adults").glob("*.csv.gz")):
        sleep = final("adaptive", EpochArrays.of(read_recording(path)))[0, DAY:]
        hours.append(24 * np.mean(sleep[sleep <= State.SLEEP]))
    print(f"Older adults, h of sleep a day: median {np.median(hours):.1f}, {np.sort(hours)[:3]}")


def naps(studies: Studies, spec_for: SpecFor) -> None:
    random = np.random.default_rng(3)
    for folder in (ACTIWATCH, DIARIES):
        found = []
        for case in studies.of(folder):
            series, offset = Series.of(case.recording), case.recording.utc_offsets[0]
            changed, marks = alterations.with_afternoon_naps(series, offset, random)
            found.append(final(spec_for(case), changed.arrays())[:, marks] == State.SLEEP)
        sleep, rest = np.concatenate(found, axis=1).mean(axis=1)
        print(f"{folder}: an hour's nap called sleep {sleep:.1%}, rest {rest:.1%}")


def robustness(studies: Studies, spec_for: SpecFor) -> None:
    """Days two to four of every fourth recording, against the same days unchanged."""
    random = np.random.default_rng(2)
    changes: dict[str, Callable[[Series], Series]] = {
        "counts / 5": lambda s: replace(s, count=s.count / 5),
        "counts x 20": lambda s: replace(s, count=s.count * 20),
        "high floor": lambda s: alterations.with_high_floor(s, random),
        "low, uneven floor": lambda s: vary.with_noise_floor(s, random),
        "days at 30% from day 3": lambda s: vary.with_quiet_days(s, 0.3, 2 * DAY),
    }
    cells = defaultdict(lambda: np.zeros((2, 4)))
    for case in [*studies.of(ACTIWATCH), *studies.of(DIARIES)][::4]:
        series = Series.of(case.recording)
        series = series.take(np.arange(min(len(series), 4 * DAY)))
        known = ~np.isnan(series.count) & (np.arange(len(series)) >= DAY)
        clean = final(spec_for(case), series.arrays())[:, known] == State.SLEEP
        for title, change in changes.items():
            changed = final(spec_for(case), change(series).arrays())[:, known] == State.SLEEP
            cells[title] += list(map(confusion, clean, changed))
    for title, tracks in cells.items():
        sleep, rest = (measures(track)["kappa"] for track in tracks)
        print(f"{title:24} kappa with the unchanged: sleep {sleep:.3f}, rest {rest:.3f}")


SECTIONS = {
    section.__name__: section
    for section in (laboratory, diaries, naps, actiwatch, robustness, other_studies)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="The folder of public recordings")
    parser.add_argument("--keep", type=Path, help="Keep the models here, and reuse them")
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    options = parser.parse_args()
    with TemporaryDirectory() as scratch, ProgressBar() as progress:
        kept = options.keep or Path(scratch)
        kept.mkdir(parents=True, exist_ok=True)
        studies = Studies(options.data, kept, progress)
        for name in options.only:
            SECTIONS[name](studies, partial(studies.without_fold, "adaptive"))


if __name__ == "__main__":
    main()
