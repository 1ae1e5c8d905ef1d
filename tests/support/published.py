"""Real counts and plain helpers, for the tests that transcribe the papers' equations."""

import csv
import gzip
import json
from functools import cache

import numpy as np

from stream_scoring.engine.pipeline import Pipeline
from stream_scoring.models.files import SHIPPED_MODELS
from stream_scoring.offline.arrays import EpochArrays, final_states, provisional_states

SLEEP, REST = 0, 1


@cache
def _column(path):
    with gzip.open(path, "rt") as file:
        return [float(row["count"]) if row["count"] else None for row in csv.DictReader(file)]


def _unbroken(counts, size):
    start = next(at for at in range(len(counts)) if None not in counts[at : at + size])
    assert start + size <= len(counts)
    return counts[start : start + size]


def minutes_at_home(test_data, size):
    """From an Actiwatch, without a gap."""
    return _unbroken(_column(test_data / "rest-actiwatch/C1025-d470.csv.gz"), size)


def half_minutes_in_the_lab(test_data, size=800):
    return _unbroken(_column(test_data / "psg-patients/p007.csv.gz"), size)


def scored(spec, counts, seconds=60, track=SLEEP, provisional=False, staging=False):
    """State numbers, for a recording that starts at a midnight."""
    epochs = EpochArrays.of_counts(np.array(counts, float), seconds, 0)
    run = provisional_states if provisional else final_states
    return run(Pipeline(spec, seconds, staging=staging), epochs)[track].tolist()


def shipped(stage):
    """A model's parameters as plain JSON."""
    return json.loads((SHIPPED_MODELS / f"{stage}.json").read_text())["parameters"]


def linear(weights, values):
    pairs = zip(weights["weights"], values, strict=True)
    return weights["intercept"] + sum(weight * value for weight, value in pairs)


def around(values, t, reach):
    """The centred window, as far as it exists."""
    return values[max(0, t - reach) : t + reach + 1]


def assert_same_with_both_states(found, expected):
    assert 0.03 < np.mean(expected) < 0.97
    assert found == [int(state) for state in expected]
