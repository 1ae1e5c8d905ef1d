import numpy as np
import pytest

from stream_scoring.adaptive.model import AdaptiveModel
from stream_scoring.epochs import State, Track
from stream_scoring.errors import InputError
from stream_scoring.offline.recording import Recording
from stream_scoring.training import fitting, variations
from stream_scoring.training.registry import TRAINERS
from stream_scoring.training.series import Series, spells
from tests.support.labelled import DAY, recording_of, scored, simulated_counts, usual_rest
from tests.support.streams import START, epochs_of

RESTING = usual_rest(4)
COUNTS = simulated_counts(RESTING)


@pytest.fixture
def fitted(tmp_path, monkeypatch):
    monkeypatch.setattr(variations, "_MOST_ROUNDS", 3)
    monkeypatch.setattr(fitting, "_LEAST_BATCHES_PER_RATE", 200)

    def fit(stage, recording):
        path = tmp_path / f"{stage}.json"
        path.write_text(TRAINERS[stage]([recording], lambda *_: None).to_json("simulated days"))
        return path

    return fit


def test_a_sites_own_meaning_of_rest_is_learned_and_the_sleep_head_is_kept(fitted):
    # Rest that lasts an hour into each morning: the shipped model would never say so.
    lying_in = RESTING | np.roll(RESTING, 60)
    path = fitted("adaptive", recording_of(COUNTS, rest=lying_in))
    other = scored(simulated_counts(RESTING, seed=1), f"adaptive:model={path}")
    found = other.final[Track.REST] == State.SLEEP
    assert found[lying_in & ~RESTING].mean() > 0.7
    assert np.mean(found == lying_in) > 0.95
    kept, shipped = AdaptiveModel.load(path), AdaptiveModel.load()
    assert kept.sleep_in_bed.model_dump() == shipped.sleep_in_bed.model_dump()


def test_a_wear_model_is_fitted_the_same_twice_and_finds_an_empty_wrist(fitted):
    recording = recording_of(np.tile(COUNTS, 3), rest=np.tile(RESTING, 3))
    first = fitted("nonwear", recording).read_text()
    path = fitted("nonwear", recording)
    assert path.read_text() == first
    counts = simulated_counts(RESTING, seed=1)
    counts[2 * DAY + 100 : 2 * DAY + 400] = 0
    off = scored(counts, f"sadeh+nonwear:model={path}").final[0] == State.OFF_WRIST
    assert off[2 * DAY + 100 : 2 * DAY + 400].mean() > 0.8
    assert off[RESTING].mean() < 0.01


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ({}, "`rest` or a `sleep` column"),
        ({"rest": RESTING[:DAY]}, "1440 minutes labelled up; found 960"),
        ({"sleep": np.ones(DAY)}, "120 minutes labelled awake in bed; found 0"),
    ],
)
def test_too_few_labels_are_refused(labels, message):
    with pytest.raises(InputError, match=message):
        TRAINERS["adaptive"]([recording_of(COUNTS[:DAY], **labels)], lambda *_: None)


@pytest.mark.parametrize(
    ("seconds", "counts", "minutes"),
    [(30, [1, 2, 3, None, None, None], [3, 6, np.nan]), (120, [8, None], [4, 4, np.nan, np.nan])],
)
def test_epochs_become_minutes(seconds, counts, minutes):
    series = Series.of(Recording(epochs_of(counts, seconds)))
    np.testing.assert_array_equal(series.count, minutes)
    assert series.first_step == START // 60


def test_a_sound_nap_is_never_copied_from_a_restless_night():
    counts = np.where(RESTING, 0.0, 100)
    counts[DAY::3] = 50
    series = Series.of(recording_of(counts, rest=RESTING))
    napping = variations.with_sound_naps(series, np.random.default_rng(0), 4, (60, 60))
    naps = napping.rest != series.rest
    assert naps.sum() == 4 * 60
    assert not napping.count[naps].any()


def test_a_nap_is_a_copy_of_real_rest_placed_in_the_day():
    series = Series.of(recording_of(np.arange(len(RESTING)), rest=RESTING))
    napping = variations.with_naps(series, np.random.default_rng(0), 1, (90, 90))
    ((start, end),) = spells(napping.count != series.count)
    assert end - start == 90
    assert RESTING[napping.count[start:end].astype(int)].all()
    assert not RESTING[start - 120 : end + 120].any()
    assert napping.rest.sum() == RESTING.sum() + 90
