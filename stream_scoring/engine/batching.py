"""Runs many subjects' stretches of epochs through their pipelines in few calls."""

import hashlib
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import repeat
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from stream_scoring.engine.columns import channel_of, field_of, flags_of
from stream_scoring.engine.events import FinalRun, Provisional
from stream_scoring.engine.pipeline import Finals, Pipeline, Provisionals
from stream_scoring.epochs import Epoch, Track, tuples_of
from stream_scoring.errors import InputError
from stream_scoring.operators import Floats
from stream_scoring.raw.stillness import with_time_since_movement
from stream_scoring.scorers.spec import DEFAULT_REST_SCORER, DEFAULT_SCORER, build_chain

# Windows are cut for every epoch of a call at once, so this bounds its memory.
MAX_EPOCHS_PER_CALL = 3072
_MAX_JOBS_PER_CALL = 512  # their states then stay in the processor's cache
_features_of = attrgetter("features")

Advance = Callable[..., tuple[Provisionals, Finals | None]]  # like `Pipeline.advance`


class Scoring:
    """The SPEC of each track. When those of sleep and rest are the same, one pipeline serves both.

    There is a stage track only if `stages` is given, or the sleep track's scorer has stages.
    """

    def __init__(
        self, sleep: str | None = None, rest: str | None = None, stages: str | None = None
    ) -> None:
        self.sleep = sleep or DEFAULT_SCORER
        self.rest = rest or DEFAULT_REST_SCORER
        for spec in (self.sleep, self.rest):
            check_main_scorer(spec)
        if stages:
            _check_stage_scorer(stages)
        self.stages = stages or (self.sleep if build_chain(self.sleep).scorer.has_stages else None)
        # Which pipeline fills each track.
        self.sources = (0, int(self.rest != self.sleep), *([-1] if self.stages else []))
        self._pipelines: dict[int, tuple[Pipeline, ...]] = {}
        self._signatures: dict[int, str] = {}
        self.pipelines(60)  # a bad SPEC fails now, not at the first epoch

    def pipelines(self, epoch_seconds: int) -> tuple[Pipeline, ...]:
        if epoch_seconds not in self._pipelines:
            specs = dict.fromkeys((self.sleep, self.rest))
            pipelines = [Pipeline(spec, epoch_seconds) for spec in specs]
            if self.stages:
                pipelines.append(Pipeline(self.stages, epoch_seconds, staging=True))
            self._pipelines[epoch_seconds] = tuple(pipelines)
        return self._pipelines[epoch_seconds]

    def signature(self, epoch_seconds: int) -> str:
        """Equal for two scorings whose stored states can stand in for each other."""
        if epoch_seconds not in self._signatures:
            layouts = [pipeline.state_dtype.descr for pipeline in self.pipelines(epoch_seconds)]
            digest = hashlib.sha256(repr((self.sleep, self.rest, self.stages, layouts)).encode())
            self._signatures[epoch_seconds] = digest.hexdigest()[:16]
        return self._signatures[epoch_seconds]

    def history_epochs(self, epoch_seconds: int) -> int:
        return max(pipeline.history_epochs for pipeline in self.pipelines(epoch_seconds))

    def lookahead_epochs(self, epoch_seconds: int) -> int:
        return max(pipeline.lookahead_epochs for pipeline in self.pipelines(epoch_seconds))

    def blank_cursor(self, time: int, epoch_seconds: int) -> "Cursor":
        states = tuple(pipeline.blank_state for pipeline in self.pipelines(epoch_seconds))
        return Cursor(time, epoch_seconds, states)


def check_main_scorer(spec: str) -> None:
    """Raise InputError unless the SPEC can fill the sleep or the rest track."""
    scorer = build_chain(spec).scorer
    if scorer.only_stages:
        raise InputError(
            f"{scorer.name} is experimental, so it cannot fill the sleep or the rest track, "
            "which nights and alerts read; give it as --stage-scorer"
        )


def _check_stage_scorer(spec: str) -> None:
    chain = build_chain(spec)
    if not chain.scorer.has_stages:
        raise InputError(f"{spec} gives no sleep stages; try --stage-scorer stages")
    if chain.rescorers:
        raise InputError(f"{chain.rescorers[0].name} rescores sleep and wake, not sleep stages")


class Cursor(NamedTuple):
    """The pipelines' states, ready for the epoch at `time`. Immutable, so copies are shared."""

    time: int
    epoch_seconds: int
    states: tuple[bytes, ...]  # none until the scorers have warmed up
    seconds_since_movement: float = 0.0


@dataclass(slots=True)
class Job:
    """Consecutive epochs to score from `cursor`. Running it fills the results and moves that on."""

    scoring: Scoring
    cursor: Cursor
    epochs: Sequence[Epoch]
    wants_finals: bool
    only_learns: bool = False  # several times faster, and gives no states
    provisionals: list[Provisional] = field(default_factory=list)
    finals: list[FinalRun] = field(default_factory=list)


def run_jobs(jobs: Sequence[Job], advance: Advance = Pipeline.advance) -> None:
    alike: defaultdict[tuple[Any, ...], list[Job]] = defaultdict(list)
    for job in jobs:
        seconds = job.cursor.epoch_seconds
        phase = _epoch_number(job.cursor) % (60 // seconds) if seconds < 60 else 0
        alike[
            job.scoring, seconds, phase, len(job.epochs), job.wants_finals, job.only_learns
        ].append(job)
    for group in alike.values():
        per_call = min(max(1, MAX_EPOCHS_PER_CALL // len(group[0].epochs)), _MAX_JOBS_PER_CALL)
        for first in range(0, len(group), per_call):
            _run_alike(group[first : first + per_call], advance)


def _epoch_number(cursor: Cursor) -> int:
    # By the midpoint, so that an epoch belongs to the clock minute that holds most of it.
    return (cursor.time + cursor.epoch_seconds // 2) // cursor.epoch_seconds


def _run_alike(jobs: list[Job], advance: Advance) -> None:
    seconds, still_for = jobs[0].cursor.epoch_seconds, [0.0] * len(jobs)
    for row, job in enumerate(jobs):
        if any(map(_features_of, job.epochs)):
            so_far = job.cursor.seconds_since_movement
            job.epochs, still_for[row] = with_time_since_movement(job.epochs, so_far)
    epochs = [epoch for job in jobs for epoch in job.epochs]
    counts = field_of(epochs, "count").reshape(len(jobs), -1)
    flags = flags_of(counts, field_of(epochs, "off_wrist").reshape(counts.shape))
    first_epoch = np.array([_epoch_number(job.cursor) for job in jobs])
    results, states = [], []
    for number, pipeline in enumerate(jobs[0].scoring.pipelines(seconds)):
        packed = bytearray().join(job.cursor.states[number] for job in jobs)
        state = np.frombuffer(packed, pipeline.state_dtype)
        further = [channel_of(epochs, name).reshape(counts.shape) for name in pipeline.channels]
        inputs = state, first_epoch, np.stack([counts, *further], axis=1), flags
        if jobs[0].only_learns:
            pipeline.learn(*inputs)
        else:
            results.append(advance(pipeline, *inputs, finals=jobs[0].wants_finals))
        states.append(np.frombuffer(packed, f"V{pipeline.state_dtype.itemsize}").tolist())

    if results:
        by_track = [results[source] for source in jobs[0].scoring.sources]
        _hand_out_provisionals(jobs, epochs, *(provisionals for provisionals, _ in by_track))
        for track, (_, finals) in zip(Track, by_track, strict=False):
            if finals:
                _hand_out_finals(jobs, track, finals)
    for job, job_states, still in zip(jobs, zip(*states, strict=True), still_for, strict=True):
        job.cursor = Cursor(job.cursor.time + len(job.epochs) * seconds, seconds, job_states, still)


def _hand_out_provisionals(
    jobs: list[Job],
    epochs: list[Epoch],
    sleep: Provisionals,
    rest: Provisionals,
    *stages: Provisionals,
) -> None:
    provisionals = list(
        tuples_of(
            Provisional,
            epochs,
            sleep.tracks.states[:, Track.SLEEP].ravel().tolist(),
            rest.tracks.states[:, Track.REST].ravel().tolist(),
            _nan_to_none(sleep.tracks.probabilities[:, Track.SLEEP].ravel()),
            _nan_to_none(rest.tracks.probabilities[:, Track.REST].ravel()),
            (sleep.warming_up | rest.warming_up).ravel().tolist(),
            stages[0].tracks.states[:, 0].ravel().tolist() if stages else repeat(None),
        )
    )
    each = len(jobs[0].epochs)
    for row, job in enumerate(jobs):
        job.provisionals = provisionals[row * each : (row + 1) * each]


def _hand_out_finals(jobs: list[Job], track: Track, finals: Finals) -> None:
    columns, row_of_track = np.arange(finals.tracks.states.shape[-1]), int(track == Track.REST)
    ready = (finals.begin[:, None] <= columns) & (columns < finals.end[:, None])
    states = finals.tracks.states[:, row_of_track][ready].tolist()
    probabilities = _nan_to_none(finals.tracks.probabilities[:, row_of_track][ready])
    seconds, low = jobs[0].cursor.epoch_seconds, 0
    offsets = ((finals.first_epoch + finals.begin) * seconds).tolist()
    for job, offset, high in zip(jobs, offsets, ready.sum(axis=1).cumsum().tolist(), strict=True):
        if high > low:
            start = job.cursor.time + offset
            job.finals.append(
                FinalRun(track, start, seconds, states[low:high], probabilities[low:high])
            )
            low = high


def _nan_to_none(values: Floats) -> list[float | None]:
    objects = values.astype(object)
    objects[np.isnan(values)] = None
    listed: list[float | None] = objects.tolist()
    return listed
