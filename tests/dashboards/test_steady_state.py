"""The label of a row through a night, from states that are set by hand."""

import numpy as np
import pytest

from benchmarks.night_round import labels
from benchmarks.spliced_recordings import Person
from stream_scoring.daily.spans import Span
from stream_scoring.epochs import State
from tests.support.days import Days

LETTERS = {"Asleep": "s", "Awake, resting": "r", "Up": "u", "Off the wrist": "o"}
MINUTES = {  # sleep, rest, count
    "s": (State.SLEEP, State.SLEEP, 1),
    "r": (State.WAKE, State.SLEEP, 20),
    "R": (State.WAKE, State.SLEEP, 300),
    "0": (State.WAKE, State.SLEEP, 0),
    "u": (State.WAKE, State.WAKE, 200),
    "o": (State.OFF_WRIST, State.OFF_WRIST, np.nan),
    "-": (State.MISSING, State.MISSING, np.nan),
}


def shown(night):
    """The labels from 02:00 on, for someone who has slept since 23:00."""
    days = Days(2, start_hour=0).nights()
    start = days.at(0, 26)
    for place, letter in enumerate(night):
        days.put(days.time == start + 60 * place, *MINUTES[letter])
    minutes = days.scored().minutes(days.at(0, 0), days.at(2, 0))
    found = dict(labels(minutes, Person([], days.zone), Span(start, start + 60 * len(night))))
    return "".join(LETTERS.get(label, "-") for label in found["shown"])


@pytest.mark.parametrize(
    ("night", "expected"),
    [
        pytest.param("srrsrrrrsRs", "sssssssssss", id="turning over"),
        pytest.param("rrrrrrsrsss", "ssssrrrrrrs", id="lying awake"),
        pytest.param("RRRR", "ssrr", id="moving briskly"),
        pytest.param("suurrrur", "suuuuuuu", id="getting up"),
        pytest.param("uu0000", "uuuurr", id="keeping still after being up"),
        pytest.param("r-rroor", "s-ssoor", id="a lost message, and off the wrist"),
    ],
)
def test_the_label_holds_still_but_shows_what_matters(night, expected):
    assert shown(night) == expected
