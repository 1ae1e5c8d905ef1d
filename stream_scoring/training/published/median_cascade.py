"""Searches the median cascade's lengths for one scorer (Náhlík, 4.3)."""

from collections.abc import Sequence

import numpy as np
from pydantic import Field
from scipy.optimize import differential_evolution

from stream_scoring.engine.pipeline import Pipeline
from stream_scoring.epochs import State
from stream_scoring.offline.arrays import EpochArrays, final_states, on_grid
from stream_scoring.offline.recording import Recording
from stream_scoring.operators import Floats, SpecOptions
from stream_scoring.scorers.median_cascade import MedianCascadeModel, cascade
from stream_scoring.training.fitting import Progress
from stream_scoring.training.published.examples import by_label, require_both_classes


class CascadeFit(SpecOptions):
    filters: int = Field(4, ge=1, le=8, description="How many filters")
    longest: int = Field(121, ge=5, le=241, description="The longest allowed, in minutes")
    generations: int = Field(20, ge=1, le=1000, description="Of the search")


def train_cascade(
    scorer: str, recordings: Sequence[Recording], progress: Progress, options: CascadeFit
) -> MedianCascadeModel:
    """The lengths with the best accuracy after `scorer`, against `rest` labels if there are any.

    The genetic algorithm is differential evolution: selection, crossover and mutation.
    """
    label, group = list(by_label(recordings).items())[-1]
    cases = []
    for done, recording in enumerate(group):
        progress(f"Scoring with {scorer}", done / len(group))
        epochs = EpochArrays.of(recording)
        states = final_states(Pipeline(scorer, epochs.epoch_seconds), epochs)[int(label == "rest")]
        votes = (states == State.SLEEP).astype(np.int16) - (states == State.WAKE)
        labels = on_grid(recording, recording.labels[label])
        truth = ((labels == 1).astype(np.int16) - (labels == 0)) * np.abs(votes)
        cases.append((votes, truth, epochs.epoch_seconds))
    known = np.concatenate([truth[truth != 0] for _, truth, _ in cases])
    require_both_classes(known > 0, "epochs")

    def errors(minutes_each_side: Floats) -> int:
        wrong = 0
        for votes, truth, seconds in cases:
            reaches = [int(minutes) * 60 // seconds for minutes in sorted(minutes_each_side)]
            filtered = cascade(np.pad(votes, sum(reaches)), reaches)
            wrong += int(np.count_nonzero(filtered * truth < 0))
        return wrong

    shares = iter(np.linspace(0, 1, options.generations + 1)[1:].tolist())
    best = differential_evolution(
        errors,
        [(1, options.longest // 2 - (options.longest + 1) % 2)] * options.filters,
        integrality=True,
        popsize=6,
        maxiter=options.generations,
        tol=0,
        polish=False,
        seed=0,
        callback=lambda *_: progress("Searching lengths", next(shares)),
    )
    return MedianCascadeModel(lengths=tuple(sorted(2 * int(reach) + 1 for reach in best.x)))
