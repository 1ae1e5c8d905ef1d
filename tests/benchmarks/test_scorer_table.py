"""The table's short cut and its whole-file forms."""

import numpy as np
import pytest

from benchmarks.scorer_table import RESCORINGS, TIMINGS, rescored
from benchmarks.whole_files import WHOLE_FILE_FORMS
from stream_scoring.engine.pipeline import Pipeline
from stream_scoring.epochs import State, Track
from stream_scoring.offline.arrays import EpochArrays, both_states, final_states
from stream_scoring.offline.recording import Recording
from tests.support.streams import simulated_epochs

EPOCHS = EpochArrays.of(Recording(simulated_epochs(1500)))


@pytest.mark.parametrize("name", RESCORINGS)
def test_rescoring_the_states_is_running_the_chain(name):
    chained = Pipeline(f"sadeh+{name}", 60)
    alone, together = both_states(Pipeline("sadeh", 60), EPOCHS), both_states(chained, EPOCHS)
    for timing, before, after in zip(TIMINGS, alone, together, strict=True):
        found = rescored(chained.chain.rescorers[0], before[0], timing)
        assert np.array_equal(found, after[0] == State.SLEEP)


@pytest.mark.parametrize("name", ["hmm", "pires"])
def test_with_a_long_lag_the_streaming_path_is_the_whole_files(name):
    pipeline = Pipeline(f"{name}:lag=240" + ",gamma=4" * (name == "pires"), 60)
    live = final_states(pipeline, EPOCHS)[Track.REST]
    whole = WHOLE_FILE_FORMS[name](pipeline.chain.scorer, EPOCHS.worn_counts, Track.REST)
    assert set(live) > {State.SLEEP, State.WAKE}
    assert np.array_equal(whole[live <= State.SLEEP], live[live <= State.SLEEP])
