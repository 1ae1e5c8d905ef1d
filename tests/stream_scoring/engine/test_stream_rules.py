"""Holes, grace, repeats and segments, on Cole-Kripke, which looks two minutes ahead."""

import pytest

from stream_scoring.engine import stream
from stream_scoring.engine.batching import Scoring
from stream_scoring.engine.checkpoint import checkpoint, restore
from stream_scoring.engine.warm_up import warm_up
from stream_scoring.epochs import Epoch, State
from stream_scoring.errors import InputError
from tests.support.streams import START, Run, epochs_of, simulated_epochs

QUIET = epochs_of([0] * 30)


def finals(run, track=0):
    """The minutes that have a final."""
    return sorted((time - START) // 60 for time in run.finals[track])


def test_a_final_comes_exactly_when_its_lookahead_has_arrived():
    run = Run()
    for minute, epoch in enumerate(QUIET):
        assert finals(run.feed([epoch])) == list(range(minute - 1))


def test_each_track_has_its_own_lookahead_and_stages_add_up():
    run = Run("cole-kripke", rest="sadeh+median-cascade:lengths=3,9").feed(QUIET)
    assert len(finals(run, 0)) == 30 - 2
    assert len(finals(run, 1)) == 30 - (5 + 1 + 4)


def test_a_hole_holds_finals_but_not_provisional_states():
    run = Run().feed(QUIET[:10] + QUIET[11:])
    assert len(run.provisionals) == 29
    assert finals(run) == list(range(8))
    assert finals(run.feed([QUIET[10]], now=3599)) == list(range(28))


def test_a_null_closes_a_hole_at_once():
    run = Run().feed(QUIET[:10] + QUIET[11:]).feed([QUIET[10]._replace(count=None)])
    assert run.states() == [State.SLEEP] * 10 + [State.MISSING] + [State.SLEEP] * 17


def test_grace_runs_on_the_callers_clock_from_when_each_hole_was_seen():
    run = Run().feed(QUIET[:10], now=0).feed(QUIET[11:20], now=100).feed(QUIET[21:], now=200)
    assert run.stream.deadline(run.timing) == 3700
    assert finals(run.feed(now=3699)) == list(range(8))
    assert finals(run.feed(now=3700)) == list(range(18))
    assert run.provisionals[QUIET[10].time].sleep == State.MISSING
    assert finals(run.feed(now=3800)) == list(range(30))
    assert run.stream.deadline(run.timing) is None


def test_days_of_event_time_do_not_end_a_grace():
    epochs = simulated_epochs(3 * 1440)
    run = Run().feed(epochs[:10]).feed(epochs[-1:], now=1).feed(epochs[10:-1], now=2)
    assert run.feed(close=True).finals == Run().feed(epochs, close=True).finals


def test_a_silent_tail_is_closed_and_a_backlog_after_it_is_still_scored():
    run = Run().feed(QUIET[:10], now=50)
    assert finals(run.feed(now=3649)) == list(range(8))
    assert finals(run.feed(now=3650)) == list(range(10))
    assert finals(run.feed(QUIET[10:], now=9000)) == list(range(28))
    assert not run.passed_over


def test_a_new_subject_waits_for_an_earlier_first_message():
    run = Run(settle=60).feed(QUIET[10:], now=0).feed(QUIET[:10], now=59)
    assert (len(run.provisionals), finals(run)) == (30, [])
    assert finals(run.feed(now=119)) == list(range(28))


def test_of_two_counts_the_first_stands():
    loud = [epoch._replace(count=5000) for epoch in QUIET]
    run = Run().feed(QUIET[:10] + QUIET[11:]).feed(loud[:10] + loud[11:]).feed(QUIET[10:11])
    assert run.passed_over == loud[:10] + loud[11:]
    assert set(run.feed(close=True).states()) == {State.SLEEP}


def test_late_data_changes_no_final():
    run = Run().feed(QUIET[:10] + QUIET[11:]).feed(now=3600)
    assert run.feed([QUIET[10]], now=3601).passed_over == [QUIET[10]]
    assert run.states()[10] == State.MISSING


def test_missing_is_not_zero():
    # Alone, 60 weighs 0.84 and would be sleep if the six missing minutes were zeros.
    assert Run().feed(epochs_of([0] * 4 + [60] + [0] * 2), close=True).states()[4] == State.SLEEP
    counts = [None] * 4 + [60] + [None] * 2
    assert Run().feed(epochs_of(counts), close=True).states()[4] == State.WAKE


def test_counts_flagged_off_wrist_reach_no_neighbour():
    epochs = list(QUIET)
    epochs[10] = epochs[10]._replace(count=9000, off_wrist=True)
    states = Run().feed(epochs, close=True).states()
    assert states == [State.SLEEP] * 10 + [State.OFF_WRIST] + [State.SLEEP] * 19


def test_jitter_is_snapped_to_the_grid():
    wobble = [0, 3, -4, 10, -10, 1]
    epochs = [e._replace(time=e.time + 17 + wobble[i % 6]) for i, e in enumerate(QUIET)]
    run = Run().feed(epochs[:5]).feed(epochs[20:]).feed(epochs[5:20], close=True)
    assert sorted(run.finals[0]) == [epoch.time + 17 for epoch in QUIET]


@pytest.mark.parametrize(("seconds", "shift"), [(30, 0), (120, 0), (30, 25), (120, -20), (10, 0)])
def test_another_length_starts_a_new_segment(seconds, shift):
    first = simulated_epochs(100, seed=1)
    second = simulated_epochs(100, seconds, seed=2, start=START + 6000 + shift)
    run = Run("sadeh").feed(first[:50]).feed(second).feed(first[50:])
    assert set(run.finals[0]) > {epoch.time for epoch in first}
    apart = [Run("sadeh").feed(part, close=True).finals[0] for part in (first, second)]
    assert run.feed(close=True).finals[0] == apart[0] | apart[1]


@pytest.mark.parametrize(
    ("seconds", "shift"), [(60, 11), (60, -11), (60, 25), (60, -20), (30, 6), (30, -7)]
)
def test_a_clock_that_drifts_off_its_grid_keeps_what_was_learnt(seconds, shift):
    epochs = simulated_epochs(2400, seconds, start=START + seconds // 2 - shift // 2)
    half = len(epochs) * 9 // 10
    drifted = epochs[:half] + [e._replace(time=e.time + shift) for e in epochs[half:]]
    steady, run = (Run("adaptive").feed(part, close=True) for part in (epochs, drifted))
    assert sorted(run.finals[0]) == [epoch.time for epoch in drifted]
    assert not steady.provisionals[epochs[-1].time].warming_up
    assert not run.provisionals[drifted[-1].time].warming_up


@pytest.mark.parametrize("drift", [2, -2])
@pytest.mark.parametrize("per_message", [1, 5])
def test_a_drift_of_two_seconds_a_minute_never_restarts_the_warm_up(drift, per_message):
    epochs = epochs_of([n * n % 13 * 40 for n in range(1540)])
    run, drifted = Run("adaptive").feed(epochs[:1500]), []
    for first in range(1500, 1540, per_message):
        shift = (first - 1500) * drift
        message = [e._replace(time=e.time + shift) for e in epochs[first : first + per_message]]
        if first != 1510:  # lost, so that the rest waits behind a hole
            drifted += message
            run.feed(message)
    later = [each for time, each in run.provisionals.items() if time >= epochs[1500].time]
    assert len(later) == len(drifted)
    assert not any(each.warming_up for each in later)


def test_the_same_minutes_sent_again_at_another_length_are_passed_over():
    halves = epochs_of([7] * 20, seconds=30)
    assert Run(settle=60).feed(QUIET).feed(halves).passed_over == halves
    assert Run().feed(QUIET).feed(halves).passed_over == halves


def test_too_many_epochs_behind_a_hole_end_its_grace(monkeypatch):
    monkeypatch.setattr(stream, "MAX_PENDING_EPOCHS", 15)
    run = Run().feed(QUIET[:5] + QUIET[6:21])
    assert finals(run) == [0, 1, 2]
    assert finals(run.feed(QUIET[21:22])) == list(range(20))


def test_speculation_behind_a_hole_gives_what_a_null_would():
    epochs = simulated_epochs(600, seconds=30)
    with_null = [*epochs[:99], Epoch(epochs[99].time, 30, None), *epochs[100:]]
    spec = "sadeh+median-cascade"
    run = Run(spec).feed(epochs[:99])
    for at in range(100, 1200, 50):
        run.feed(epochs[at : at + 50])
    assert run.provisionals.items() < Run(spec).feed(with_null).provisionals.items()


def test_another_scorer_takes_over_without_a_gap_or_a_repeat():
    epochs = simulated_epochs(500)
    run = Run("cole-kripke").feed(epochs[:300])
    saved, scoring = checkpoint(run.stream), Scoring("sadeh", "sadeh")
    run.stream = restore(saved, scoring)
    warm_up(run.stream, lambda start, end: [e for e in epochs[:300] if start <= e.time < end])
    states = run.feed(epochs[300:], close=True).states()
    assert states[:298] == Run("cole-kripke").feed(epochs).states()[:298]
    assert states[298:] == Run("sadeh").feed(epochs, close=True).states()[298:]


def test_a_checkpoint_from_a_newer_version_is_refused():
    with pytest.raises(InputError, match="format 99"):
        restore(b"\x91\x63", Scoring())
