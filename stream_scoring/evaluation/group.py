"""Figures for a group of people (González 4.2.3), with bootstrap intervals over people."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from stream_scoring.evaluation.agreement import (
    CELLS,
    MEASURES,
    calibration_error,
    guessing,
    measures,
)
from stream_scoring.evaluation.comparison import Comparison
from stream_scoring.evaluation.transitions import Distances
from stream_scoring.operators import Floats

RESAMPLES = 2000
BASELINES = {"all_sleep": 1.0, "all_wake": 0.0, "random": 0.5}


@dataclass(frozen=True)
class Measure:
    """`value` pools all epochs; `low` to `high` is its 95% interval. The rest are by recording."""

    value: float
    low: float
    high: float
    mean: float
    worst: float
    best: float


@dataclass(frozen=True)
class RecordingFigures:
    name: str
    person: str
    measures: dict[str, float]
    compared_minutes: float
    labelled_minutes: float
    scored_minutes: float


@dataclass(frozen=True)
class BlandAltman:
    """Scored less labelled minutes: the mean over recordings, and 1.96 SD on each side of it.

    A recording of more than a day counts with its minutes per 24 h compared.
    """

    bias_minutes: float
    low_minutes: float
    high_minutes: float

    @classmethod
    def of(cls, recordings: Sequence[RecordingFigures]) -> Self:
        labelled, scored = daily_minutes(recordings)
        bias = float((scored - labelled).mean())
        spread = 1.96 * float((scored - labelled).std(ddof=1)) if len(scored) > 1 else np.nan
        return cls(bias, bias - spread, bias + spread)


@dataclass(frozen=True)
class Figures:
    """Everything that is reported of one track and timing. NaN means undefined."""

    people: int
    epochs: int
    confusion: dict[str, int]
    called_off_wrist: int
    measures: dict[str, Measure]
    baselines: dict[str, dict[str, float]]
    calibration_error: float
    onsets: Distances
    offsets: Distances
    scored_onsets: int
    bland_altman: BlandAltman
    worst_recording: str | None
    best_recording: str | None
    recordings: list[RecordingFigures]


def summarise(comparisons: Sequence[Comparison]) -> Figures:
    """Pool one or more recordings. Best and worst are by kappa."""
    cells = np.array([comparison.cells for comparison in comparisons])
    total = cells.sum(axis=0)
    people, person_of = np.unique([each.person for each in comparisons], return_inverse=True)
    by_person = np.zeros((len(people), len(CELLS)))
    np.add.at(by_person, person_of, cells)
    pooled, resampled, apart = measures(total), measures(_resample(by_person)), measures(cells)
    recordings = [_recording_figures(comparison) for comparison in comparisons]
    ranked = sorted(
        (each.measures["kappa"], each.name)
        for each in recordings
        if not np.isnan(each.measures["kappa"])
    )
    return Figures(
        people=len(people),
        epochs=int(total.sum()),
        confusion=dict(zip(CELLS, map(int, total), strict=True)),
        called_off_wrist=sum(each.called_off_wrist for each in comparisons),
        measures={name: _measure(pooled[name], resampled[name], apart[name]) for name in MEASURES},
        baselines={name: _plain(guessing(total, share)) for name, share in BASELINES.items()},
        calibration_error=calibration_error(np.sum([c.calibration for c in comparisons], axis=0)),
        onsets=Distances.of(np.concatenate([each.onset_distances for each in comparisons])),
        offsets=Distances.of(np.concatenate([each.offset_distances for each in comparisons])),
        scored_onsets=sum(each.scored_onsets for each in comparisons),
        bland_altman=BlandAltman.of(recordings),
        worst_recording=ranked[0][1] if ranked else None,
        best_recording=ranked[-1][1] if ranked else None,
        recordings=recordings,
    )


def daily_minutes(recordings: Sequence[RecordingFigures]) -> tuple[Floats, Floats]:
    """Each recording's labelled and scored minutes, per 24 h if it is longer than that."""
    days = np.maximum([each.compared_minutes / 1440 for each in recordings], 1)
    labelled = np.array([each.labelled_minutes for each in recordings])
    scored = np.array([each.scored_minutes for each in recordings])
    return labelled / days, scored / days


def _resample(by_person: Floats) -> Floats:
    """Pooled matrices of people drawn with replacement. One person gives no interval."""
    people = len(by_person)
    if people < 2:
        return np.empty((0, len(CELLS)))
    draws = np.random.default_rng(0).multinomial(people, np.full(people, 1 / people), RESAMPLES)
    return draws @ by_person


def _measure(pooled: Floats, resampled: Floats, apart: Floats) -> Measure:
    resampled, apart = resampled[~np.isnan(resampled)], apart[~np.isnan(apart)]
    interval = np.percentile(resampled, [2.5, 97.5]) if len(resampled) else [np.nan] * 2
    spread = [apart.mean(), apart.min(), apart.max()] if len(apart) else [np.nan] * 3
    return Measure(*map(float, (pooled, *interval, *spread)))


def _plain(cells: Floats) -> dict[str, float]:
    return {name: float(value) for name, value in measures(cells).items()}


def _recording_figures(comparison: Comparison) -> RecordingFigures:
    hit, miss, false_alarm, rejection = (comparison.cells * comparison.epoch_minutes).tolist()
    return RecordingFigures(
        name=comparison.name,
        person=comparison.person,
        measures=_plain(comparison.cells),
        compared_minutes=hit + miss + false_alarm + rejection,
        labelled_minutes=hit + miss,
        scored_minutes=hit + false_alarm,
    )
