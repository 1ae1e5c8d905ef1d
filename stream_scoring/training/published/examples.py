"""Labelled recordings as the rows that a classifier is fitted to."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self, TypeVar

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from stream_scoring.errors import InputError
from stream_scoring.models.classifiers import COUNT, Readings
from stream_scoring.models.linear import Linear
from stream_scoring.offline.arrays import EpochArrays, on_grid
from stream_scoring.offline.recording import Recording
from stream_scoring.operators import Bools, Floats, Ints
from stream_scoring.signals.windows import mean, total

LEAST_STEPS = 60
# Neighbouring epochs say much the same, so a longer set is thinned to every nth.
MOST_ROWS = 100_000
FOLDS = 3
Fitted = TypeVar("Fitted")


@dataclass(frozen=True)
class Steps:
    """One recording in equal steps. Labels are 1, 0, or NaN where there is no label or count."""

    readings: Readings
    labels: Floats

    @classmethod
    def of(
        cls,
        recording: Recording,
        label: str,
        step_seconds: int,
        channels: Sequence[str] = (),
        summarise: Callable[[Floats], Floats] = total,
    ) -> Self:
        """Longer epochs are split evenly. As in Tilmanne, a step with any wake in it is wake."""
        epochs = EpochArrays.of(recording, channels)
        seconds, labels = epochs.epoch_seconds, on_grid(recording, recording.labels[label])
        if step_seconds % seconds and seconds < 60:
            return cls.of(recording, label, 60, channels, summarise).split(60 // step_seconds)
        size = max(1, step_seconds // seconds)
        phase = (epochs.start + seconds // 2) // seconds % size

        def grouped(values: Floats) -> Floats:
            padding = (phase, -(phase + len(values)) % size)
            return np.pad(values, padding, constant_values=np.nan).reshape(-1, size)

        counts = summarise(grouped(epochs.worn_counts))
        readings = {name: mean(grouped(epochs.channels[name])) for name in channels}
        labels = np.where(np.isnan(counts), np.nan, np.fmin.reduce(grouped(labels), axis=-1))
        return cls({COUNT: counts, **readings}, labels).split(max(1, seconds // step_seconds))

    def split(self, parts: int) -> Self:
        readings = {name: np.repeat(values, parts) for name, values in self.readings.items()}
        readings[COUNT] /= parts
        return type(self)(readings, np.repeat(self.labels, parts))

    def windows(self, at: Ints, before: int, after: int) -> Readings:
        """The windows around some steps, as the pipeline cuts them."""
        return {
            name: sliding_window_view(
                np.pad(values, (before, after), constant_values=np.nan), before + 1 + after
            )[at]
            for name, values in self.readings.items()
        }


class Rows(NamedTuple):
    features: Floats
    asleep: Bools
    folds: Ints  # keeps each recording together, for the choices that are made on held-out rows

    @classmethod
    def of(
        cls,
        recordings: Sequence[Steps],
        columns: Callable[[int, Ints], Sequence[Floats]],
        most: int = MOST_ROWS,
    ) -> Self:
        """`columns` gives the features at some steps of the recording with some number."""
        labelled = [np.flatnonzero(~np.isnan(steps.labels)) for steps in recordings]
        stride = sum(map(len, labelled)) // most + 1
        parts = []
        for number, (steps, at) in enumerate(zip(recordings, labelled, strict=True)):
            if len(at := at[::stride]):
                # Too few recordings to hold one out are dealt out in short stretches.
                fold = np.full(len(at), number) if len(recordings) >= FOLDS else at // LEAST_STEPS
                features = np.stack(columns(number, at), axis=-1)
                parts.append((features, steps.labels[at] == 1, fold % FOLDS))
        rows = cls(*map(np.concatenate, zip(*parts, strict=True)))
        rows = rows.take(np.flatnonzero(~np.isnan(rows.features).any(axis=-1)))
        require_both_classes(rows.asleep, "epochs")
        return rows

    def take(self, which: Bools | Ints) -> Self:
        return type(self)(self.features[which], self.asleep[which], self.folds[which])

    def only(self, features: Sequence[int]) -> Self:
        return self._replace(features=self.features[:, features])

    def splits(self) -> list[tuple[Self, Self]]:
        """Rows to fit and rows held out, for each fold that leaves both classes to fit."""
        pairs = [(self.take(self.folds != n), self.take(self.folds == n)) for n in range(FOLDS)]
        usable = [
            (fit, held)
            for fit, held in pairs
            if len(held.asleep) and min(fit.asleep.sum(), (~fit.asleep).sum()) > 1
        ]
        return usable or [(self, self)]

    def with_wake_share(self, share: float | None) -> Self:
        """Repeat rows of the class that falls short until wake makes up `share` of all."""
        if share is None:
            return self
        asleep, awake = np.flatnonzero(self.asleep), np.flatnonzero(~self.asleep)
        odds = share / (1 - share)
        sizes = max(len(asleep), len(awake) / odds), max(len(awake), len(asleep) * odds)
        evenly = [
            rows[np.arange(round(size)) * len(rows) // round(size)]
            for rows, size in zip((asleep, awake), sizes, strict=True)
        ]
        return self.take(np.concatenate(evenly))


class Scaling(NamedTuple):
    """Standardised features, and the way back for weights that were fitted to them."""

    centre: Floats
    spread: Floats

    @classmethod
    def of(cls, features: Floats) -> Self:
        spread = features.std(axis=0)
        return cls(features.mean(axis=0), np.where(spread > 1e-12, spread, 1))

    def applied(self, features: Floats) -> Floats:
        return (features - self.centre) / self.spread

    def undone(self, intercept: float, weights: Floats) -> Linear:
        plain = weights / self.spread
        return Linear(intercept=intercept - plain @ self.centre, weights=plain.tolist())


def require_both_classes(asleep: Bools, what: str, least: int = LEAST_STEPS) -> None:
    for label, found in ((1, int(asleep.sum())), (0, int((~asleep).sum()))):
        if found < least:
            raise InputError(f"training needs {least} {what} labelled {label}; found {found}")


def by_label(recordings: Sequence[Recording]) -> dict[str, list[Recording]]:
    """The recordings that have `sleep` labels and those that have `rest`, where there are any."""
    groups = {
        label: [each for each in recordings if not np.isnan(each.labels.get(label, np.nan)).all()]
        for label in ("sleep", "rest")
    }
    if not any(groups.values()):
        raise InputError("training needs recordings with a `rest` or a `sleep` column of 1 and 0")
    return {label: group for label, group in groups.items() if group}


def for_each_track(
    recordings: Sequence[Recording], fit: Callable[[list[Recording], str], Fitted]
) -> tuple[Fitted, Fitted]:
    """The fits for sleep and for rest. A track without labels takes the other's."""
    fits = [fit(group, label) for label, group in by_label(recordings).items()]
    return fits[0], fits[-1]


def shared_channels(recordings: Sequence[Recording], wanted: Iterable[str]) -> list[str]:
    """Those of `wanted` that are in every recording that has any of them."""
    offered = (next((e.features for e in each.epochs if e.features), {}) for each in recordings)
    wanted = list(wanted)
    having = [names for names in offered if names.keys() & set(wanted)]
    return [name for name in wanted if having and all(name in names for names in having)]
