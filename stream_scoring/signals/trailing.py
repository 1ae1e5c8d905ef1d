"""Trailing stand-ins for the papers' statistics of a whole file.

They count only steps with data, so a gap changes nothing.
"""

import numpy as np

from stream_scoring.operators import Floats
from stream_scoring.signals.delay_lines import joined

SAMPLE_EVERY = 20
SAMPLES_PER_DAY = 1440 // SAMPLE_EVERY
DAYS = 7

PERCENTILE_STATE = np.dtype(
    [("sample", "<f4", DAYS * SAMPLES_PER_DAY), ("seen", "<i8"), ("value", "<f8")]
)
MEAN_STATE = np.dtype([("total", "<f8"), ("weight", "<i8")])


def trailing_percentile(state: np.void, minutes: Floats, share: float, cap: float) -> Floats:
    """After each minute, a percentile of every 20th minute of the last seven whole days.

    It is the sample's value of rank `share * size`, rounded down. Whole days keep the share of
    night right. On the first day it is at most `cap` times the sample's largest value, or else a
    third of an afternoon would pass for rest.
    """
    present = ~np.isnan(minutes)
    sampled = present & ((state["seen"] + np.cumsum(present) - 1) % SAMPLE_EVERY == 0)
    taken, room = -(-int(state["seen"]) // SAMPLE_EVERY), len(state["sample"])
    sample = joined(state["sample"], minutes[sampled])
    values = [float(state["value"])]
    for new in range(1, len(sample) - room + 1):
        days = min((taken + new) // SAMPLES_PER_DAY, DAYS)
        size = days * SAMPLES_PER_DAY or taken + new
        ordered = np.sort(sample[room + new - size : room + new])
        value = ordered[int(share * size)]
        values.append(value if days else min(value, cap * ordered[-1]))
    state["seen"] += np.count_nonzero(present)
    state["value"] = values[-1]
    after_each: Floats = np.array(values)[np.cumsum(sampled)]
    return after_each


def trailing_mean(state: np.void, steps: Floats, memory: int) -> Floats:
    """After each step, the mean so far. Whenever it rests on `memory` steps, their weight halves.

    It is NaN before the first step with data.
    """
    present = ~np.isnan(steps)
    values = steps[present]
    means = [np.array([state["total"] / state["weight"] if state["weight"] else np.nan])]
    while len(values):
        part, values = np.split(values, [memory - int(state["weight"])])
        totals = np.cumsum(np.concatenate([[state["total"]], part]))[1:]
        means.append(totals / (state["weight"] + np.arange(1, len(part) + 1)))
        state["total"], state["weight"] = totals[-1], state["weight"] + len(part)
        if state["weight"] == memory:
            state["total"] /= 2
            state["weight"] //= 2
    after_each: Floats = np.concatenate(means)[np.cumsum(present)]
    return after_each
