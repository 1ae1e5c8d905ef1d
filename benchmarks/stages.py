"""Sleep stages against polysomnography, cross-validated by person (docs/research/stages.md).

python -m benchmarks.stages DATA
"""

import argparse
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks import staging_data
from benchmarks.stage_agreement import against_the_rest, stage_agreement, stage_confusion
from sleepward.evaluation.labelled_files import Labelled, read_labelled
from sleepward.runtime.progress_bar import ProgressBar
from stream_scoring.engine.batching import Scoring
from stream_scoring.epochs import STATE_NAMES, State, Track
from stream_scoring.evaluation.folds import assign_folds
from stream_scoring.offline.recording import Recording, ScoredRecording, score_recording
from stream_scoring.staging.classes import classes_of
from stream_scoring.training.staging import train_stages

CLASSES = (3, 4, 5)
BOOTSTRAPS = 2000
# Accuracy, sensitivity and specificity of each class against the rest, in the order of
# `classes_of`, from tables 7 to 11 of the Prague thesis. Its S1 to S3 are N1 to N3.
THESIS = {
    ("movement", 3): ("Table 9", [(.74987, .61429, .77125), (.55211, .16059, .87332),
                                  (.62301, .74179, .53938)]),
    ("movement", 4): ("Table 8", [(.74125, .62728, .76192), (.5834, .14365, .87235),
                                  (.56999, .44243, .64769), (.82259, .33191, .85978)]),
    ("movement", 5): ("Table 7", [(.7623, .69949, .769), (.63453, .15785, .8626),
                                  (.69749, .06005, .9363), (.62345, .4494, .6834),
                                  (.82446, .41168, .84675)]),
    ("heart", 5): ("Table 10", [(.7438, .47357, .769), (.70087, .20039, .8626),
                                (.74131, .060374, .9363), (.62401, .46782, .6834),
                                (.83126, .44494, .85697)]),
    ("both", 5): ("Table 11", [(.75398, .61547, .77892), (.70495, .18977, .87369),
                               (.73102, .071429, .93984), (.63349, .47372, .69655),
                               (.83823, .50329, .86626)]),
}  # fmt: skip
# The rows that describe the shipped models.
SHIPPED = {"movement": "psg-patients", "heart": "psg-heart", "both": "psg-heart"}

# For (data, inputs, classes), the matrices of each person: (people, final and provisional, ...).
Matrices = dict[tuple[str, str, int], np.ndarray]


def staged(recording: Recording, spec: str) -> ScoredRecording:
    """Through the live engine. The other tracks get a quick scorer, and are not read."""
    return score_recording(recording, Scoring("oakley", "oakley", spec))


def confusions(nights: Iterable[Labelled], spec: str, classes: int) -> np.ndarray:
    total = np.zeros((2, classes, classes))
    for night in nights:
        scored = staged(night.recording, f"{spec},classes={classes}")
        for timing, states in enumerate((scored.final, scored.provisional)):
            labels = night.recording.labels["stage"]
            total[timing] += stage_confusion(labels, states[Track.STAGE], classes)
    return total


def cross_validate(
    name: str, nights: Sequence[Labelled], folds: int, progress: ProgressBar
) -> Matrices:
    people = sorted({night.person for night in nights})
    folds = min(folds, len(people))
    fold_of = dict(zip(people, assign_folds(people, folds), strict=True))
    matrices = defaultdict(list)
    with TemporaryDirectory() as folder:
        path = Path(folder, "stages.json")
        for fold in progress.each(name, range(folds)):
            others = [night.recording for night in nights if fold_of[night.person] != fold]
            model = train_stages(others, lambda *_: None)
            path.write_text(model.to_json(f"All but fold {fold + 1}"))
            tested = [person for person in people if fold_of[person] == fold]
            for person, inputs, classes in product(tested, model.stagers, CLASSES):
                own = [night for night in nights if night.person == person]
                spec = f"stages:model={path},inputs={inputs}"
                matrices[name, inputs, classes].append(confusions(own, spec, classes))
    return {key: np.array(by_person) for key, by_person in matrices.items()}


def table(title: str, headings: str, rows: Iterable[Sequence[object]]) -> None:
    print(f"\n### {title}\n\n| {headings} |\n|{'---|' * (headings.count('|') + 1)}")
    for row in rows:
        print("|", " | ".join(f"{c:.2f}" if isinstance(c, float) else str(c) for c in row), "|")


def overall(key: tuple[str, str, int], matrices: np.ndarray) -> list[object]:
    finals = matrices[:, 0]
    draws = np.random.default_rng(0).integers(len(finals), size=(BOOTSTRAPS, len(finals)))
    low, high = np.percentile(stage_agreement(finals[draws].sum(axis=1)).kappa, [2.5, 97.5])
    accuracy, majority, kappa = stage_agreement(finals.sum(axis=0))
    each = stage_agreement(finals).kappa
    return [
        *key,
        f"{finals.sum():,.0f}",
        accuracy,
        majority,
        f"{kappa:.2f} ({low:.2f} to {high:.2f})",
        f"{np.nanmin(each):z.2f}, {np.nanmedian(each):.2f}, {np.nanmax(each):.2f}",
        stage_agreement(matrices[:, 1].sum(axis=0)).kappa,
    ]


def beside_the_thesis(results: Matrices) -> Iterable[list[object]]:
    for (inputs, classes), (source, theirs) in THESIS.items():
        ours = against_the_rest(results[SHIPPED[inputs], inputs, classes][:, 0].sum(axis=0))
        for at, name in enumerate(classes_of(classes)):
            measured = (ours[m][at] for m in ("accuracy", "sensitivity", "specificity", "ppv"))
            printed = ", ".join(f"{value:.2f}" for value in theirs[at])
            yield [f"{inputs}, {classes} ({source})", STATE_NAMES[name], *measured, printed]


def implied_by_the_thesis() -> Iterable[list[object]]:
    """A wrong epoch lowers the accuracy of two classes. A class's accuracy is also the mean of its
    sensitivity and specificity, weighted by its share, which gives that share away.
    """
    for (inputs, classes), (source, theirs) in THESIS.items():
        accuracy, sensitivity, specificity = np.array(theirs).T
        rem_share = ((specificity - accuracy) / (specificity - sensitivity))[1]
        yield [source, inputs, classes, 1 - (1 - accuracy).sum() / 2, f"{rem_share:.0%}"]


def on_a_real_heart_rate(days: Sequence[Labelled]) -> Iterable[list[object]]:
    """These days have bed times and no hypnogram, so they can only show what is absurd."""
    rest = np.concatenate([day.recording.labels["rest"] for day in days])
    for inputs in SHIPPED:
        spec = f"stages:inputs={inputs}"
        states = np.concatenate([staged(d.recording, spec).final[Track.STAGE] for d in days])
        for label, where in ((1, "in bed"), (0, "up")):
            given = states[(rest == label) & ~np.isin(states, (State.MISSING, State.OFF_WRIST))]
            shares = (f"{np.mean(given == name):.0%}" for name in classes_of(3))
            yield [inputs, where, f"{len(given):,}", *shares]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="The folder of public recordings")
    parser.add_argument("--folds", type=int, default=5, help="20 leaves one person out at a time")
    arguments = parser.parse_args()
    data = arguments.data
    with ProgressBar() as progress:
        patients = staging_data.patients(data, progress)
        sets = {
            "psg-patients": patients,
            "psg-patients-raw": staging_data.raw_patients(data, patients, progress),
            "psg-heart": staging_data.watch_wearers(data),
        }
        results: Matrices = {}
        for name, nights in sets.items():
            results |= cross_validate(name, nights, arguments.folds, progress)
        days = read_labelled([data / "rest-actigraph"], progress)
    for name, nights in sets.items():
        labelled = sum((~np.isnan(night.recording.labels["stage"])).sum() for night in nights)
        people = len({night.person for night in nights})
        print(f"{name}: {people} people, {len(nights)} nights, {labelled:,} labelled epochs")
    table(
        "Overall",
        "Data | Inputs | Classes | Epochs | Accuracy | Majority class | Kappa (95% interval) | "
        "Kappa by person: worst, median, best | Provisional kappa",
        (overall(key, matrices) for key, matrices in results.items()),
    )
    table(
        "Beside the thesis",
        "Inputs, classes | Class | Accuracy | Sensitivity | Specificity | PPV | "
        "Thesis: accuracy, sensitivity, specificity",
        beside_the_thesis(results),
    )
    table(
        "Implied by the thesis",
        "Thesis | Inputs | Classes | Overall accuracy | Share of REM",
        implied_by_the_thesis(),
    )
    table(
        "On a real heart rate",
        "Inputs | Bed times | Minutes | wake | rem | nrem",
        on_a_real_heart_rate(days),
    )


if __name__ == "__main__":
    main()
