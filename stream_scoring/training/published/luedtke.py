"""Lüdtke's fits (3.3), and his choice among single, best-five and PCA feature sets (3.4)."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Generic, Literal, NamedTuple, TypeVar

import numpy as np
from pydantic import Field
from sklearn.decomposition import PCA
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.svm import LinearSVC

from stream_scoring.errors import InputError
from stream_scoring.evaluation.agreement import confusion, measures
from stream_scoring.models.gaussian import Gaussian
from stream_scoring.offline.recording import Recording
from stream_scoring.operators import Bools, Floats, Ints, SpecOptions
from stream_scoring.scorers.hmm import Emissions, HmmModel, MarkovChain, Transitions
from stream_scoring.scorers.luedtke import (
    MOVING,
    REACH,
    SMOOTHED,
    Boundary,
    BoundaryModel,
    OnFeatures,
    feature,
)
from stream_scoring.signals.two_states import asleep_on_best_path, leads_after
from stream_scoring.training.fitting import Progress
from stream_scoring.training.published.examples import (
    MOST_ROWS,
    Rows,
    Scaling,
    Steps,
    for_each_track,
    shared_channels,
)

_LOW_PASSED = ("mean", "crossing_rate", "share_above")
_STATISTICS = ("variance", "skewness", "kurtosis", "median", "p10", "p25", "p75", "p90")
_BY_SENSOR = (*_LOW_PASSED, *_STATISTICS, "entropy", "energy")
CHANNELS = (*(f"{s}_{name}" for s in ("acc", "gyro") for name in _BY_SENSOR), "turn_degrees")
CLASSIFIERS: dict[str, Callable[[], Any]] = {
    # Shrinking a little keeps a constant feature from making the covariance singular.
    "lda": partial(LinearDiscriminantAnalysis, solver="lsqr", shrinkage=1e-6),
    "logistic": partial(LogisticRegression, C=1e4, solver="newton-cholesky"),
    "svm": partial(LinearSVC, dual=False),
}
_LAG = 30
Fitted = TypeVar("Fitted", bound=OnFeatures)


class FeatureSetChoice(SpecOptions):
    features: Literal["best", "single", "best-five", "pca"] = Field(
        "best", description="The kind of feature set; best tries all three"
    )


class ClassifierFit(FeatureSetChoice):
    oversample: bool = Field(True, description="Repeat the rarer class until the two are equal")


class FeatureSet(NamedTuple):
    columns: tuple[int, ...]
    components: int | None = None  # how many principal components stand for them


class Estimator(NamedTuple, Generic[Fitted]):
    fit: Callable[[Rows, list[str], int | None], Fitted]
    asleep: Callable[[Fitted, list[Floats]], Bools]
    most_rows: int
    from_counts: tuple[str, ...] = ("count", MOVING)


def train_classifier(
    kind: type[BoundaryModel],
    recordings: Sequence[Recording],
    progress: Progress,
    options: ClassifierFit,
) -> BoundaryModel:
    def fit(rows: Rows, names: list[str], components: int | None) -> Boundary:
        scaling, axes = _axes(rows.features, components)
        rows = rows.with_wake_share(0.5 if options.oversample else None)
        fitted = CLASSIFIERS[kind.operator]().fit(
            scaling.applied(rows.features) @ axes.T, rows.asleep
        )
        linear = scaling.undone(fitted.intercept_[0], fitted.coef_[0] @ axes)
        return Boundary(features=names, linear=linear)

    estimator = Estimator(
        fit, lambda fitted, columns: fitted.linear.score(columns) >= 0, MOST_ROWS // 4
    )
    sleep, rest = for_each_track(
        recordings, partial(_fit_classifiers, estimator, options, progress)
    )
    return kind(sleep=sleep, rest=rest)


def train_hmm(
    recordings: Sequence[Recording], progress: Progress, options: FeatureSetChoice
) -> HmmModel:
    def fit_chain(group: list[Recording], label: str) -> MarkovChain:
        transitions = count_transitions([Steps.of(each, label, 60).labels for each in group])

        def asleep(classifier: Emissions, columns: list[Floats]) -> Bools:
            evidence = np.pad(classifier.log_ratio(columns), (0, _LAG), constant_values=np.nan)
            leads = leads_after(np.nan, evidence, transitions.moves, transitions.prior)
            return asleep_on_best_path(leads, _LAG, transitions.moves)

        # A sequence cannot be thinned, and a feature of 0 or 1 is not log-normal.
        estimator = Estimator(fit_emissions, asleep, most_rows=2**62, from_counts=("count",))
        emissions = _fit_classifiers(estimator, options, progress, group, label)
        return MarkovChain(transitions=transitions, emissions=emissions)

    sleep, rest = for_each_track(recordings, fit_chain)
    return HmmModel(sleep=sleep, rest=rest)


def count_transitions(labels: Sequence[Floats]) -> Transitions:
    before, after = (np.concatenate([each[part] for each in labels]) for part in np.s_[:-1, 1:])
    (stays_awake, falls_asleep), (wakes, stays_asleep) = (
        # A move that was never seen is counted once, or it could never be scored.
        [max(1, int(((before == old) & (after == new)).sum())) for new in (0, 1)]
        for old in (0, 1)
    )
    awake, asleep = stays_awake + falls_asleep, stays_asleep + wakes
    if falls_asleep / awake + wakes / asleep >= 1:
        raise InputError("the labels must run in spells of minutes, to count changes of state")
    return Transitions(
        share_asleep=asleep / (asleep + awake),
        falls_asleep=falls_asleep / awake,
        wakes=wakes / asleep,
    )


def fit_emissions(rows: Rows, names: list[str], components: int | None) -> Emissions:
    """A feature's offset is a tenth of its median above its lowest value."""
    lowest = np.minimum(rows.features.min(axis=0), 0)
    above = rows.features - lowest
    offsets = np.array([np.median(each[each > 0]) / 10 if each.any() else 1 for each in above.T])
    logs = np.log(above + offsets)
    scaling, axes = _axes(logs, components)
    place = scaling.applied(logs) @ axes.T
    return Emissions(
        features=names,
        lowest=lowest.tolist(),
        offsets=offsets.tolist(),
        axes=[scaling.undone(0, axis) for axis in axes],
        asleep=Gaussian.fitted(place[rows.asleep]),
        awake=Gaussian.fitted(place[~rows.asleep]),
    )


def _axes(features: Floats, components: int | None) -> tuple[Scaling, Floats]:
    scaling = Scaling.of(features)
    if components is None:
        return scaling, np.eye(features.shape[1])
    analysis = PCA(components, svd_solver="covariance_eigh").fit(scaling.applied(features))
    return scaling, analysis.components_


def _fit_classifiers(
    estimator: Estimator[Fitted],
    options: FeatureSetChoice,
    progress: Progress,
    group: list[Recording],
    label: str,
) -> list[Fitted]:
    classifiers = []
    for channels in (shared_channels(group, CHANNELS), []):
        smoothed = ["count", MOVING, *(name for name in channels if name.endswith(_LOW_PASSED))]
        names = [*estimator.from_counts, *channels, *(name + SMOOTHED for name in smoothed)]
        rows = _rows([Steps.of(each, label, 60, channels) for each in group], names, estimator)
        report = partial(progress, f"Trying {len(names)} features on {label}")
        columns, components = _best_set(estimator, rows, names, options.features, report)
        classifiers.append(
            estimator.fit(rows.only(columns), [names[n] for n in columns], components)
        )
        if not classifiers[-1].channels:
            break
    return classifiers


def _rows(steps: list[Steps], names: list[str], estimator: Estimator[Fitted]) -> Rows:
    def columns(number: int, at: Ints) -> list[Floats]:
        windows = steps[number].windows(at, REACH, REACH)
        return [feature(name, windows) for name in names]

    return Rows.of(steps, columns, estimator.most_rows)


def _best_set(
    estimator: Estimator[Fitted],
    rows: Rows,
    names: list[str],
    kind: str,
    report: Callable[[float], None],
) -> FeatureSet:
    """The set with the highest Youden index on held-out recordings.

    The paper leaves out one subject at a time; three folds keep this to seconds.
    """
    splits, everything = rows.splits(), tuple(range(len(names)))
    found: dict[FeatureSet, float] = {}

    def youden(chosen: FeatureSet) -> float:
        if chosen not in found:
            report(len(found) / (2 * len(names) + 1))
            cells, chosen_names = np.zeros(4), [names[n] for n in chosen.columns]
            for fit, held in splits:
                classifier = estimator.fit(
                    fit.only(chosen.columns), chosen_names, chosen.components
                )
                held = held.only(chosen.columns).take(np.arange(len(held.asleep))[:MOST_ROWS])
                cells += confusion(held.asleep, estimator.asleep(classifier, list(held.features.T)))
            found[chosen] = float(np.nan_to_num(measures(cells)["youden"]))
        return found[chosen]

    candidates = []
    if kind != "pca":
        singles = sorted((FeatureSet((n,)) for n in everything), key=youden, reverse=True)
        if kind != "best-five":
            candidates.append(singles[0])
        if kind != "single":
            candidates.append(FeatureSet(tuple(single.columns[0] for single in singles[:5])))
    if kind in ("pca", "best"):
        candidates += [FeatureSet(everything, count + 1) for count in everything]
    return max(candidates, key=youden)
