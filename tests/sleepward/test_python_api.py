"""The public API under `sleepward`."""

import doctest
import subprocess
import sys
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest

import sleepward
from sleepward import api
from stream_scoring.engine.batching import Scoring
from stream_scoring.epochs import STATE_NAMES
from stream_scoring.offline.recording import Recording, score_recording
from tests.support.streams import START, epochs_of, simulated_epochs

COUNTS = [epoch.count for epoch in simulated_epochs(400, seed=3)]
BEGIN = datetime.fromtimestamp(START + 30, UTC)


def test_the_docstrings_examples_hold():
    assert doctest.testmod(api) == (0, 4)


def test_importing_loads_nothing_heavy_and_scoring_needs_no_pandas_or_scipy():
    script = """if True:
        import sys, sleepward
        assert "numpy" not in sys.modules
        from stream_scoring.scorers.registry import OPERATORS
        assert len([*OPERATORS.values()]) > 20 and sleepward.score([0, 1], "gonzalez").size == 2
        print(*{"pandas", "scipy", "sklearn", "river"} & set(sys.modules))"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == ""


@pytest.mark.parametrize("provisional", [False, True])
def test_arrays_and_series_get_the_states_of_a_file(provisional):
    file = score_recording(Recording(epochs_of(COUNTS, 30, START + 30)), Scoring("sadeh", "sadeh"))
    expected = [
        STATE_NAMES[state] for state in (file.provisional if provisional else file.final)[0]
    ]
    assert set(expected) == {"sleep", "wake", "missing"}
    found = sleepward.score(COUNTS, "sadeh", provisional=provisional, epoch_seconds=30, start=BEGIN)
    assert found.tolist() == expected

    times = pd.date_range(BEGIN, periods=len(COUNTS), freq="30s").tz_convert("Asia/Kolkata")
    series = pd.Series(COUNTS, times, dtype="Float64")
    expected = pd.Series(expected, times)
    for given in (series, series.dropna()):
        found = sleepward.score(given, "sadeh", provisional=provisional)
        assert found.index.equals(given.index)
        assert found.tolist() == expected[given.index].tolist()


@pytest.mark.parametrize(
    ("scorer", "track", "names"),
    [
        ("adaptive", "rest", {"rest", "up"}),
        ("hmm", "sleep", {"sleep", "wake"}),
        ("sadeh-infant", "stage", {"quiet_sleep", "active_sleep", "wake"}),
    ],
)
def test_a_stream_gives_the_states_of_the_array(scorer, track, names):
    counts, stream = COUNTS[:130], sleepward.Stream(scorer, track=track)
    updates = [stream.push(count) for count in counts]
    finals = [state for update in updates for state in update.finals] + stream.close()
    assert finals == sleepward.score(counts, scorer, track=track).tolist()
    assert names <= set(finals)
    provisionals = sleepward.score(counts, scorer, track=track, provisional=True)
    assert [update.provisional for update in updates] == provisionals.tolist()
    with pytest.raises(sleepward.InputError, match="closed"):
        stream.push(0)


def test_no_epochs_give_no_states():
    assert sleepward.score([]).tolist() == sleepward.Stream().close() == []
    assert sleepward.score(pd.Series([], pd.DatetimeIndex([]), float)).empty


def at(*seconds):
    return pd.Series(0, pd.to_datetime(seconds, unit="s"))


@pytest.mark.parametrize(
    ("counts", "arguments", "message"),
    [
        ([1, -2], {}, "not -2"),
        ([np.inf], {}, "not inf"),
        (["a"], {}, "must be numbers"),
        ([[1, 2]], {}, "one dimension"),
        ([1], {"epoch_seconds": 7}, "not 7"),
        ([1], {"track": "nap"}, "not 'nap'"),
        ([1], {"track": "stage"}, "no sleep stages"),
        ([1], {"scorer": "sadhe"}, "unknown scorer"),
        ([1], {"start": "today"}, "must be a datetime"),
        (at(0, 60, 60), {}, "must rise"),
        (at(0, 60, 150), {}, "off the grid"),
        (at(0, 60), {"start": BEGIN}, "its own start"),
    ],
)
def test_bad_input_names_its_fault(counts, arguments, message):
    with pytest.raises(sleepward.InputError, match=message):
        sleepward.score(counts, **arguments)
