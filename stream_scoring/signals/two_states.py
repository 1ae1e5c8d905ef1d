"""The best path through two states (Viterbi's algorithm), decided after a fixed lag.

With two states the algorithm needs one number for each step, the *lead*: how much better the best
path that ends in sleep scores than the best that ends in wake.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from stream_scoring.operators import Bools, Floats


class Moves(NamedTuple):
    """What each move adds to a path's score. Staying must beat switching there and back."""

    sleep_to_sleep: float
    sleep_to_wake: float
    wake_to_sleep: float
    wake_to_wake: float

    @property
    def lowest_lead(self) -> float:
        """Below this lead, the best path into either state comes from wake."""
        return self.wake_to_sleep - self.sleep_to_sleep

    @property
    def highest_lead(self) -> float:
        """Above this lead, the best path into either state comes from sleep."""
        return self.wake_to_wake - self.sleep_to_wake


def leads_after(lead: float, evidence: Floats, moves: Moves, start: float = 0) -> Floats:
    """The lead after each step, given that before them: NaN for a path that has not begun.

    `evidence` is each step's score for sleep less that for wake, and `start` the same for the
    first state. A step whose evidence is NaN is left out of the path.
    """
    low, high = moves.lowest_lead, moves.highest_lead
    drift, leads = moves.sleep_to_sleep - moves.wake_to_wake, []
    for gain in evidence.tolist():
        if gain == gain:
            lead = gain + (min(max(lead, low), high) + drift if lead == lead else start)
        leads.append(lead)
    return np.array(leads)


def asleep_on_best_path(leads: Floats, lag: int, moves: Moves) -> Bools:
    """For each stretch of `lag + 1` leads, the first state of the best path through all of it.

    Tracing back keeps a state until a lead is beyond a limit, so the earliest such lead decides.
    """
    decides = (leads < moves.lowest_lead) | (leads > moves.highest_lead)
    ahead = sliding_window_view(decides, lag + 1)
    first = np.arange(len(ahead))
    wait = ahead.argmax(axis=-1)
    deciding = first + np.where(decides[first + wait], wait, lag)
    asleep: Bools = np.where(
        deciding < first + lag, leads[deciding] > moves.highest_lead, leads[deciding] > 0
    )
    return asleep
