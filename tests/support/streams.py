"""Drives the engine as the service does, and collects what it emits."""

import numpy as np

from stream_scoring.engine.advance import advance
from stream_scoring.engine.batching import Scoring
from stream_scoring.engine.checkpoint import checkpoint, restore
from stream_scoring.engine.stream import Stream, Timing
from stream_scoring.epochs import Epoch
from stream_scoring.scorers.spec import build_chain

START = 1_772_400_000 // 120 * 120


def epochs_of(counts, seconds=60, start=START):
    return [Epoch(start + i * seconds, seconds, count) for i, count in enumerate(counts)]


def simulated_epochs(minutes, seconds=60, seed=0, start=START):
    """Simulated bouts of activity, dozing, stillness, nulls and flagged off-wrist time."""
    rng = np.random.default_rng(seed)
    size, epochs = minutes * 60 // seconds, []
    while len(epochs) < size:
        kinds = ["active", "quiet", "asleep", "still", "null", "flagged", "worn"]
        kind = rng.choice(kinds, p=[0.3, 0.2, 0.2, 0.08, 0.08, 0.07, 0.07])
        longest = {"still": 170, "asleep": 90, "null": 8, "flagged": 15}.get(kind, 35)
        moving, level = {"active": (0.9, 300), "quiet": (0.4, 40), "still": (0, 0)}.get(
            kind, (0.1, 60)
        )
        for _ in range(max(1, int(rng.integers(longest // 4, longest)) * 60 // seconds)):
            count = round(rng.exponential(level) * (rng.random() < moving) * seconds / 60, 1)
            flag = {"flagged": True, "worn": False}.get(kind)
            time = start + len(epochs) * seconds
            epochs.append(Epoch(time, seconds, None if kind == "null" else count, flag))
    return epochs[:size]


class Run:
    """One subject. It fails at once if any state is emitted twice."""

    def __init__(self, spec="cole-kripke", rest=None, grace=3600, settle=0):
        if build_chain(spec).scorer.only_stages:
            self.stream = Stream(Scoring("cole-kripke", rest or "cole-kripke", spec))
        else:
            self.stream = Stream(Scoring(spec, rest or spec))
        self.timing = Timing(grace, settle)
        self.provisionals, self.passed_over = {}, []
        self.finals = tuple({} for _ in self.stream.scoring.sources)

    def feed(self, epochs=(), now=0, close=False):
        self.collect(advance({self.stream: epochs}, now, self.timing, close=close)[self.stream])
        return self

    def collect(self, update):
        self.passed_over += update.passed_over
        for provisional in update.provisionals:
            assert provisional.epoch.time not in self.provisionals
            self.provisionals[provisional.epoch.time] = provisional
        for run in update.finals:
            for time, *final in zip(run.times, run.states, run.probabilities, strict=True):
                assert time not in self.finals[run.track]
                self.finals[run.track][time] = tuple(final)

    def restart(self):
        self.stream = restore(checkpoint(self.stream), self.stream.scoring)

    def states(self, track=0):
        return [state for _, (state, _) in sorted(self.finals[track].items())]
