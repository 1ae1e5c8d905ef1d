"""The array path gives what the engine gives."""

import numpy as np
import pytest

from stream_scoring.engine.batching import Scoring
from stream_scoring.engine.pipeline import Pipeline
from stream_scoring.errors import InputError
from stream_scoring.offline.arrays import EpochArrays, both_states, final_states, provisional_states
from stream_scoring.offline.recording import Recording, score_recording
from tests.support.streams import START, epochs_of, simulated_epochs


@pytest.mark.parametrize("seconds", [20, 30, 60, 120])
@pytest.mark.parametrize("spec", ["adaptive", "oakley+webster-rules", "sadeh+choi", "tilmanne-mlp"])
def test_arrays_score_like_a_recording(spec, seconds, monkeypatch):
    monkeypatch.setattr("stream_scoring.offline.arrays._BLOCK_VALUES", 0)
    monkeypatch.setattr("stream_scoring.offline.arrays._SHORTEST_BLOCK", 401)
    recording = Recording(simulated_epochs(1000, seconds, seed=seconds, start=START + 37))
    expected = score_recording(recording, Scoring(spec, spec))
    pipeline, epochs = Pipeline(spec, seconds), EpochArrays.of(recording)
    assert np.array_equal(final_states(pipeline, epochs), expected.final)
    assert np.array_equal(provisional_states(pipeline, epochs), expected.provisional)
    assert np.array_equal(both_states(pipeline, epochs), [expected.provisional, expected.final])


def test_a_recording_with_two_epoch_lengths_is_refused():
    with pytest.raises(InputError, match="epoch length changes"):
        EpochArrays.of(Recording(epochs_of([1, 2]) + epochs_of([3, 4], 30, START + 120)))


@pytest.mark.parametrize("spec", ["gonzalez", "crespo", "tilmanne-tree"])
def test_what_takes_days_to_learn_is_the_same_in_any_blocks(spec, monkeypatch):
    """The contract suite's recordings are too short for a network, or for a memory to fill."""
    rng = np.random.default_rng(0)
    up = np.arange(9 * 1440) % 1440 < 950
    counts = rng.exponential(np.where(up, 300, 40)) * (rng.random(len(up)) < np.where(up, 0.9, 0.2))
    counts[rng.random(len(up)) < 0.01] = np.nan
    pipeline, epochs = Pipeline(spec, 60), EpochArrays.of_counts(counts, 60, START)
    expected = both_states(pipeline, epochs)
    monkeypatch.setattr("stream_scoring.offline.arrays._BLOCK_VALUES", 0)
    monkeypatch.setattr("stream_scoring.offline.arrays._SHORTEST_BLOCK", 97)
    assert np.array_equal(both_states(pipeline, epochs), expected)
    assert np.mean(expected[1][1] == ~up) > 0.9
