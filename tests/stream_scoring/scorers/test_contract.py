"""The stream rules, proved for every registered stage."""

import random
from functools import cache

import pytest

from stream_scoring.engine.advance import advance
from stream_scoring.engine.checkpoint import checkpoint
from stream_scoring.epochs import State
from stream_scoring.operators import Scorer
from stream_scoring.scorers.registry import OPERATORS
from stream_scoring.scorers.spec import build_chain
from tests.support.hearts import with_simulated_heart
from tests.support.streams import START, Run, simulated_epochs

SPECS = [
    name if issubclass(stage, Scorer) else f"sadeh+{name}" for name, stage in OPERATORS.items()
]
SPECS += ["oakley+webster-rules+median-cascade:lengths=3,9", "cole-kripke:weights=max30"]
SPECS[SPECS.index("stages")] += ":inputs=heart,classes=5"  # a form that reads further channels

every_spec = pytest.mark.parametrize("spec", SPECS)
every_length = pytest.mark.parametrize("seconds", [15, 60, 120])


@cache
def recording(seconds):
    minutes = 1700 if seconds >= 60 else 600
    return with_simulated_heart(simulated_epochs(minutes, seconds, seconds, START + 37))


@cache
def whole_file(spec, seconds):
    return Run(spec).feed(recording(seconds), close=True)


def chunks(epochs, rng, sizes=(1, 1, 1, 2, 3, 7, 40, 130)):
    at = 0
    sizes += (500,) if epochs[0].seconds < 60 else ()  # there are many more of short ones
    while at < len(epochs):
        size = rng.choice(sizes)
        yield epochs[at : at + size]
        at += size


@every_spec
@every_length
def test_every_epoch_gets_both_states_and_gaps_are_never_scored(spec, seconds):
    run = whole_file(spec, seconds)
    for epoch in recording(seconds):
        provisional = run.provisionals[epoch.time]
        states = {provisional.sleep, provisional.rest, *(f[epoch.time][0] for f in run.finals)}
        if epoch.off_wrist:
            assert states == {State.OFF_WRIST}
        elif epoch.count is None:
            assert states == {State.MISSING}
        else:
            assert State.MISSING not in states
            assert epoch.off_wrist is None or State.OFF_WRIST not in states


@every_spec
@every_length
def test_any_order_chunking_and_duplication_gives_the_files_finals(spec, seconds):
    rng = random.Random(1)
    messages = list(chunks(recording(seconds), rng))
    messages += rng.sample(list(chunks(recording(seconds), rng)), 5)
    rng.shuffle(messages)
    messages.remove(first := next(m for m in messages if m[0] == recording(seconds)[0]))
    messages.insert(3, first)
    run = Run(spec, settle=10, grace=1e6)
    for now, message in enumerate(messages):
        run.feed(message, now)
        assert all(epoch.time in run.provisionals for epoch in message)
    assert run.feed(close=True).finals == whole_file(spec, seconds).finals


@every_spec
@every_length
def test_a_stream_restored_after_every_message_equals_the_file(spec, seconds):
    run = Run(spec)
    for message in chunks(recording(seconds), random.Random(2)):
        run.feed(message).restart()
    run.feed(close=True)
    assert run.finals == whole_file(spec, seconds).finals
    assert run.provisionals == whole_file(spec, seconds).provisionals


@every_spec
def test_a_restore_behind_holes_equals_an_unbroken_run(spec):
    rng = random.Random(3)
    messages = list(chunks(recording(60)[:700], rng))
    rng.shuffle(messages)
    unbroken, restored = Run(spec, grace=9, settle=3), Run(spec, grace=9, settle=3)
    for now, message in enumerate(messages):
        unbroken.feed(message, now)
        restored.feed(message, now).restart()
    assert restored.provisionals == unbroken.provisionals
    assert restored.feed(now=1000).finals == unbroken.feed(now=1000).finals


@every_spec
@every_length
def test_the_future_changes_no_provisional_and_no_final_past_the_lookahead(spec, seconds):
    chain = build_chain(spec, seconds)
    step = chain.scorer.step_seconds
    lookahead = chain.lookahead * step + max(0, step - seconds)
    epochs, original = recording(seconds), whole_file(spec, seconds)
    for cut, count in ((len(epochs) // 2 + 1, 900.0), (len(epochs) // 3, 0.0)):
        run = Run(spec).feed(epochs[:cut])
        due = [epoch.time for epoch in epochs if epoch.time + lookahead < epochs[cut].time]
        assert all(time in finals for time in due for finals in run.finals), "a final is late"
        emitted = [dict(finals) for finals in run.finals]

        future = {"count": count, "off_wrist": None, "heart_rate": 140.0, "features": None}
        changed = epochs[:cut] + [epoch._replace(**future) for epoch in epochs[cut:]]
        other = Run(spec).feed(changed, close=True)
        for epoch in epochs[:cut]:
            assert other.provisionals[epoch.time] == original.provisionals[epoch.time]
        for track, finals in enumerate(emitted):
            assert finals.items() <= other.finals[track].items()
            assert finals.items() <= original.finals[track].items()


@every_spec
def test_subjects_scored_together_equal_subjects_scored_alone(spec):
    recordings = [simulated_epochs(400, 30, seed, START + 30 * seed) for seed in range(4)]
    recordings = list(map(with_simulated_heart, recordings))
    runs = [Run(spec) for _ in recordings]
    for run in runs:
        run.stream.scoring = runs[0].stream.scoring
    for at in range(0, 800, 25):
        arrivals = {r.stream: e[at : at + 25] for r, e in zip(runs, recordings, strict=True)}
        updates = advance(arrivals, 0, runs[0].timing)
        for run in runs:
            run.collect(updates[run.stream])
    for run, epochs in zip(runs, recordings, strict=True):
        alone = Run(spec).feed(epochs)
        assert (run.provisionals, run.finals) == (alone.provisionals, alone.finals)


@every_spec
def test_a_gap_too_long_to_fill_scores_like_nulls(spec, monkeypatch):
    # Over two days, and no round number of them. A jump begins with at most a day and a half.
    monkeypatch.setattr("stream_scoring.engine.stream.MAX_FILLED_GAP_EPOCHS", 1500)
    epochs = simulated_epochs(5014, 120, seed=4)
    before, gap, after = epochs[:600], epochs[600:-300], epochs[-300:]
    nulls = [epoch._replace(count=None, off_wrist=None) for epoch in gap]
    filled = Run(spec).feed(before + nulls + after, close=True)
    jumped = Run(spec).feed(before + after, close=True)
    assert len(jumped.finals[0]) == len(before + after)
    for finals, with_nulls in zip(jumped.finals, filled.finals, strict=True):
        assert finals.items() <= with_nulls.items()


@every_spec
def test_memory_does_not_grow_with_history(spec):
    epochs = simulated_epochs(4000)
    run = Run(spec).feed(epochs[:10])
    size = len(checkpoint(run.stream))
    run.feed(epochs[10:])
    assert not run.stream.pending
    assert len(checkpoint(run.stream)) == size < 20_000
