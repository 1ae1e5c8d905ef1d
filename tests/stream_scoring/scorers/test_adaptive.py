import numpy as np
import pytest

from ingest.files.reader import read_recording
from stream_scoring.engine.batching import Scoring
from stream_scoring.epochs import State, Track
from stream_scoring.offline.recording import Recording, score_recording
from tests.support.labelled import DAY, scored, simulated_counts, usual_rest
from tests.support.streams import START, Run, epochs_of

RESTING = usual_rest(4)
COUNTS = simulated_counts(RESTING)


def rest_of(counts, **options):
    return scored(counts, **options).final[Track.REST] == State.SLEEP


@pytest.fixture(scope="module")
def usual():
    return scored(COUNTS)


def test_plain_nights_are_found_from_the_first(usual):
    for states in (usual.provisional, usual.final):
        right = (states[Track.REST] == State.SLEEP) == RESTING
        assert right.reshape(-1, DAY).mean(axis=1).min() > 0.93


def test_sleep_is_always_rest_and_never_the_likelier(usual):
    for timing in ("provisional", "final"):
        sleep, rest = getattr(usual, timing) == State.SLEEP
        assert sleep.any()
        assert (rest & ~sleep).any()
        assert not (sleep & ~rest).any()
        assert not np.greater(*getattr(usual, f"{timing}_probability")).any()


def test_it_warms_up_for_one_worn_day(usual):
    assert usual.warming_up.tolist() == [True] * DAY + [False] * 3 * DAY


@pytest.mark.parametrize("gain", [1 / 5, 20, 3000])
def test_rest_does_not_depend_on_the_count_scale(usual, gain):
    assert np.mean(rest_of(COUNTS * gain) == usual.final[Track.REST]) > 0.995


def test_the_clock_is_not_an_input(usual):
    np.testing.assert_array_equal(scored(COUNTS, start=START + 12 * 3600).final, usual.final)


def test_days_at_a_third_of_their_activity_do_not_become_rest():
    frail = np.where(~RESTING & (np.arange(len(COUNTS)) > 2 * DAY), COUNTS * 0.3, COUNTS)
    assert rest_of(frail)[~RESTING].mean() < 0.03


@pytest.mark.parametrize("shift_hours", [4, 12])
def test_sleep_is_found_at_an_unusual_hour(shift_hours):
    resting = np.append(RESTING, np.roll(usual_rest(1), -60 * shift_hours))
    assert np.mean((rest_of(simulated_counts(resting)) == resting)[-DAY:]) > 0.93


def test_a_nap_and_two_hours_up_at_night_are_both_found():
    nap, up = slice(3 * DAY + 300, 3 * DAY + 400), slice(3 * DAY + 1000, 3 * DAY + 1120)
    resting = RESTING.copy()
    resting[nap], resting[up] = True, False
    found = rest_of(simulated_counts(resting))
    assert found[nap].mean() > 2 / 3
    assert found[up].mean() < 0.25


def test_an_hours_nap_is_mostly_sleep():
    resting, nap = RESTING[: 2 * DAY + 500].copy(), slice(2 * DAY + 300, 2 * DAY + 360)
    resting[nap] = True
    naps = [scored(simulated_counts(resting, seed)).final[Track.SLEEP, nap] for seed in range(3)]
    assert np.mean(np.equal(naps, State.SLEEP)) > 0.65


def test_a_noise_floor_is_learned_by_the_second_day(usual):
    noisy = scored(COUNTS + np.random.default_rng(1).normal(70, 3.5, len(COUNTS)))
    assert np.mean((noisy.final == usual.final)[:, DAY:]) > 0.98


@pytest.mark.parametrize(
    ("begins", "floor_before", "floor"),
    [
        *((0, 0, 0), (17, 0, 60), (200, 0, 0), (2 * DAY + 131, 0, 0), (2 * DAY + 1000, 0, 0)),
        *((200, 60, 60), (2 * DAY + 131, 60, 60), (2 * DAY + 421, 0, 60)),
    ],
)
def test_a_worn_watch_that_stops_moving_is_never_up(begins, floor_before, floor):
    noise = np.random.default_rng(2).normal(1, 0.05, begins + 36 * 60)
    counts = np.append(COUNTS[:begins] + floor_before * noise[:begins], floor * noise[begins:])
    epochs = [epoch._replace(off_wrist=False) for epoch in epochs_of(counts.tolist())]
    states = score_recording(Recording(epochs), Scoring())
    for timing in (states.provisional, states.final):
        assert (timing[Track.REST, begins + 120 :] == State.SLEEP).all()


def test_36_still_hours_leave_the_days_after_them_as_they_were(usual):
    counts = COUNTS.copy()
    counts[DAY + 720 : 3 * DAY] = 0
    assert np.mean((scored(counts).final == usual.final)[:, 3 * DAY :]) > 0.98


def test_finals_come_within_the_hour_unless_the_wrist_is_still():
    run = Run("adaptive").feed(epochs_of(COUNTS[:1000].tolist()))
    assert len(run.finals[Track.REST]) == 1000 - 59


@pytest.mark.parametrize("counts", [[0.0], [5.0], [1e12, 0, 1e-30] * 30, [np.nan] * 5 + [3]])
def test_odd_beginnings_get_a_probability(counts):
    probability = scored(counts).provisional_probability[:, -1]
    assert ((probability >= 0) & (probability <= 1)).all()


def test_the_night_of_an_unseen_device_matches_its_makers_scoring(test_data):
    path = test_data / "exports" / "acttrust.txt"
    rows = [line.split(";") for line in path.read_text().splitlines()[26:]]
    counts = np.array([float(row[6]) for row in rows])
    in_bed = np.array([row[-1] in ("1", "2") for row in rows])  # Condor's sleep and resting
    assert np.mean(rest_of(counts) == in_bed) > 0.95


def test_older_people_get_nights_of_a_plausible_length(test_data):
    for path in sorted((test_data / "older-adults").glob("*.csv.gz"))[:3]:
        resting = rest_of(read_recording(path).count[: 5 * DAY])
        assert 5 < resting.mean() * 24 < 12
