"""Skin temperature against the device's own usual level, since no two sensors read alike."""

import numpy as np

from stream_scoring.operators import Bools, Floats, Ints, Records
from stream_scoring.signals.periods import pieces

_PER_DEGREE = 64  # readings are summed as whole numbers, so batching cannot matter
_RANGE_CELSIUS = (1, 60)  # outside it, a reading is a code for "no reading"
_LEAST_STEPS, _MEMORY_STEPS = 60, 2880
_FADE_EVERY_STEPS = 720
_FRESH_STEPS = 15  # a device may report its temperature less often than its counts

TEMPERATURE_STATE = np.dtype(
    [
        ("total", np.int64),  # of the readings during movement
        ("weight", np.int64),
        ("period", np.int32),
        ("last", np.float32),
        ("fresh_until", np.int64),  # the last step that `last` stands for
    ]
)


def learn_temperature(
    state: Records, celsius: Floats, moving: Bools, first_step: Ints
) -> tuple[Floats, Floats]:
    """Before each step and after the last: the latest reading and the usual one, or NaN."""
    if np.isnan(celsius).all() and not state["fresh_until"].any():  # no device has a sensor
        state["period"] = (first_step + celsius.shape[1]) // _FADE_EVERY_STEPS
        unknown = np.full((len(celsius), celsius.shape[1] + 1), np.nan)
        return unknown, unknown
    lowest, highest = _RANGE_CELSIUS
    celsius = np.where((celsius >= lowest) & (celsius <= highest), celsius, np.nan)
    latest = _latest(state, celsius, first_step)
    usual = np.empty(latest.shape)
    teaches = moving & ~np.isnan(latest[:, 1:])
    units = np.rint(np.where(teaches, latest[:, 1:], 0) * _PER_DEGREE)
    _fade(state, first_step)
    for start, end in pieces(first_step, celsius.shape[1], _FADE_EVERY_STEPS):
        total, weight = (
            np.column_stack([state[name], added[:, start:end]]).cumsum(axis=1)
            for name, added in (("total", units), ("weight", teaches))
        )
        state["total"], state["weight"] = total[:, -1], weight[:, -1]
        _fade(state, first_step + end)
        total[:, -1], weight[:, -1] = state["total"], state["weight"]
        mean = total / np.maximum(weight, 1) / _PER_DEGREE
        usual[:, start : end + 1] = np.where(weight >= _LEAST_STEPS, mean, np.nan)
    return latest, usual


def _latest(state: Records, celsius: Floats, first_step: Ints) -> Floats:
    readings = np.column_stack([state["last"], celsius])
    places = np.arange(readings.shape[1])
    newest = np.maximum.accumulate(places * ~np.isnan(readings), axis=1)
    latest = np.take_along_axis(readings, newest, axis=1)
    until = first_step[:, None] + newest + _FRESH_STEPS
    until = np.where(newest > 0, until, state["fresh_until"][:, None])
    state["last"], state["fresh_until"] = latest[:, -1], until[:, -1]
    return np.where(first_step[:, None] + places < until, latest, np.nan)


def _fade(state: Records, step: Ints) -> None:
    """On entering a period, shrink the tallies to the memory's size."""
    period = step // _FADE_EVERY_STEPS
    rows = np.flatnonzero((state["period"] != period) & (state["weight"] > _MEMORY_STEPS))
    state["period"] = period
    state["total"][rows] = state["total"][rows] * _MEMORY_STEPS // state["weight"][rows]
    state["weight"][rows] = _MEMORY_STEPS
