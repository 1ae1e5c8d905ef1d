"""Fits the `stages` scorer to recordings with a `stage` label."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from stream_scoring.engine.columns import channel_of
from stream_scoring.epochs import STATE_NAMES
from stream_scoring.errors import InputError
from stream_scoring.models.network import Network
from stream_scoring.offline.recording import Recording
from stream_scoring.operators import Floats, Ints
from stream_scoring.staging.classes import OPERATORS
from stream_scoring.staging.features import HISTORY, LOOKAHEAD, staging_features
from stream_scoring.staging.model import Inputs, Stager, StagesModel
from stream_scoring.staging.signals import SIGNALS, plausible
from stream_scoring.training.fitting import Examples, Progress, fit_logistic

LEAST_EPOCHS_OF_A_STAGE = 20
# A channel is used if this share of all the labelled epochs has it.
LEAST_COVERAGE = 0.8

_INVERSE_PENALTY = 0.03
_BLOCK_ROWS = 4096
_CHANNELS = tuple(dict.fromkeys(name for signal in SIGNALS.values() for name in signal.channels))
_FROM_RAW = ("seconds_since_movement", "inclination_y", "inclination_z")
_FROM_HEART = ("heart_rate", *(name for name in SIGNALS if name.startswith("hrv_")))


class _Night(NamedTuple):
    """Each channel by the minute, as the pipeline has it, and each labelled epoch's minute."""

    channels: dict[str, Floats]
    minutes: Ints
    labels: Floats

    @classmethod
    def of(cls, recording: Recording) -> Self:
        epochs = recording.epochs
        seconds = np.array([epoch.seconds for epoch in epochs])
        first_minute = (recording.time + seconds // 2) // seconds * seconds // 60
        first_minute -= first_minute.min()
        halved = np.flatnonzero(seconds > 60)
        rows = np.concatenate([np.arange(len(epochs)), halved])
        minute = np.concatenate([first_minute, first_minute[halved] + 1])
        off_wrist = np.array([bool(epoch.off_wrist) for epoch in epochs])

        def by_minute(name: str) -> Floats:
            values = recording.count * 60 / seconds
            if name != "count":
                values = plausible(name, channel_of(epochs, name))
            values = np.where(off_wrist, np.nan, values)[rows]
            with np.errstate(invalid="ignore"):
                totals = np.bincount(minute, np.nan_to_num(values))
                return totals / np.bincount(minute, ~np.isnan(values))

        labels = recording.labels["stage"]
        known = np.isin(labels, OPERATORS) & ~off_wrist
        return cls({n: by_minute(n) for n in _CHANNELS}, first_minute[known], labels[known])

    def examples(self, signals: Sequence[str], lookahead: int) -> list[Examples]:
        windows = {
            name: sliding_window_view(
                np.pad(self.channels[name], (HISTORY, lookahead), constant_values=np.nan),
                HISTORY + 1 + lookahead,
            )
            for name in {"count", *(c for signal in signals for c in SIGNALS[signal].channels)}
        }
        parts = []
        for start in range(0, len(self.minutes), _BLOCK_ROWS):
            block = slice(start, start + _BLOCK_ROWS)
            minutes, row = np.unique(self.minutes[block], return_inverse=True)
            features, usable = staging_features(
                [SIGNALS[name] for name in signals],
                {name: values[minutes] for name, values in windows.items()},
            )
            labels = self.labels[block][usable[row]]
            parts.append(Examples(features[row[usable[row]]], labels, np.ones(len(labels))))
        return parts


def train_stages(recordings: Sequence[Recording], progress: Progress) -> StagesModel:
    """Fit movement, heart and both, or as many as the recordings have inputs for."""
    nights = [_Night.of(each) for each in recordings if "stage" in each.labels]
    if not any(len(night.labels) for night in nights):
        raise InputError("training needs recordings with a `stage` column of W, N1, N2, N3 and REM")
    signals = _signals_for_inputs(nights)
    stagers: dict[Inputs, Stager] = {}
    for done, inputs in enumerate(signals):
        progress("Fitting stages", done / len(signals))
        provisional, _ = _fit(nights, signals[inputs], 0)
        final, shares = _fit(nights, signals[inputs], LOOKAHEAD)
        stagers[inputs] = Stager(
            signals=signals[inputs], shares=shares, provisional=provisional, final=final
        )
    return StagesModel(stagers=stagers)


def _signals_for_inputs(nights: Sequence[_Night]) -> dict[Inputs, list[str]]:
    def present(*names: str) -> list[str]:
        return [name for name in names if coverage(name) >= LEAST_COVERAGE]

    def coverage(name: str) -> float:
        values = np.concatenate([night.channels[name][night.minutes] for night in nights])
        return float(np.mean(~np.isnan(values)))

    movement = present("smoothed_count", "count")[:1]
    movement += present(*_FROM_RAW) if movement else []
    heart = ["heart_feature"] if present("heart_feature", "heart_rate") else []
    heart += present(*_FROM_HEART)
    if not movement and not heart:
        raise InputError(
            f"training needs a count or a heart rate in {LEAST_COVERAGE:.0%} of the labelled epochs"
        )
    both = movement + heart if movement and heart else []
    signals: dict[Inputs, list[str]] = {"movement": movement, "heart": heart, "both": both}
    return {inputs: names for inputs, names in signals.items() if names}


def _fit(
    nights: Sequence[_Night], signals: Sequence[str], lookahead: int
) -> tuple[list[Network], list[float]]:
    examples = Examples.joined(p for night in nights for p in night.examples(signals, lookahead))
    marks = [examples.labels == stage for stage in OPERATORS]
    for stage, is_stage in zip(OPERATORS, marks, strict=True):
        if is_stage.sum() < LEAST_EPOCHS_OF_A_STAGE:
            raise InputError(
                f"training needs {LEAST_EPOCHS_OF_A_STAGE} epochs labelled {STATE_NAMES[stage]} "
                f"that have {', '.join(signals)}; found {is_stage.sum()}"
            )
    return (
        [fit_logistic(examples._replace(labels=m * 1.0), _INVERSE_PENALTY) for m in marks],
        [round(float(is_stage.mean()), 6) for is_stage in marks],
    )
