"""Scores a long backlog's next epochs on the second core, while the ones before them are stored.

A result is used only for a job with the very same scorers, cursor and epochs. So a wrong guess, or
a process that fails, costs time and changes no state.
"""

from collections import deque
from collections.abc import Sequence
from concurrent.futures import Future
from typing import NamedTuple, Self

from sleepward.processing.remote_pipelines import RemotePipelines
from sleepward.processing.stream_cache import load_stream
from sleepward.runtime.context import ReadTransaction, scoring_of
from sleepward.runtime.worker import PATIENCE_SECONDS
from storage.tables.subjects import Subject
from stream_scoring.engine.batching import MAX_EPOCHS_PER_CALL, Cursor, Job, Scoring, run_jobs
from stream_scoring.epochs import Epoch

WORTHWHILE_EPOCHS = 25_000  # fewer are done before the process has started
_SHORTEST_RUN = 500  # shorter ones are quicker in one call for many subjects
_MOST_EXPECTED = 16


class _Expected(NamedTuple):
    subject: tuple[str, str]  # site and id, since a new one has no key yet
    scoring: Scoring
    epochs: Sequence[Epoch]
    wants_finals: bool
    result: Future[tuple[Cursor, Job]]  # the cursor that it began at, and the finished job


class ScoringAhead:
    def __init__(self) -> None:
        self._pipelines = RemotePipelines()
        self.worker = self._pipelines.worker  # for the caller to start, once that is worthwhile
        self._expected = deque[_Expected](maxlen=_MOST_EXPECTED)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.worker.stop()

    def expect(self, tx: ReadTransaction, subject: Subject, epochs: Sequence[Epoch]) -> None:
        """Begin on epochs that will be scored soon, after any that were expected before."""
        for first in range(0, len(epochs) - _SHORTEST_RUN + 1, MAX_EPOCHS_PER_CALL):
            if self.worker.is_ready:
                self._expect_call(tx, subject, epochs[first : first + MAX_EPOCHS_PER_CALL])

    def _expect_call(self, tx: ReadTransaction, subject: Subject, epochs: Sequence[Epoch]) -> None:
        (start, seconds), scoring = epochs[0][:2], scoring_of(tx.settings, subject.site, subject)
        whose = subject.site, subject.id
        theirs = [each for each in self._expected if each[:2] == (whose, scoring)]
        if any(each.epochs[0] == epochs[0] for each in theirs):
            return
        before: Cursor | _Expected
        if theirs and theirs[-1].epochs[-1][:2] == (start - seconds, seconds):
            before, wants_finals = theirs[-1], theirs[-1].wants_finals
        elif likely := _likely_start(tx, subject, epochs[0]):
            before, wants_finals = likely
        else:
            return
        result = self.worker.submit(self._score, scoring, before, epochs, wants_finals)
        self._expected.append(_Expected(whose, scoring, epochs, wants_finals, result))

    def _score(
        self, scoring: Scoring, before: Cursor | _Expected, epochs: Sequence[Epoch], finals: bool
    ) -> tuple[Cursor, Job]:
        cursor = before if isinstance(before, Cursor) else before.result.result()[1].cursor
        run_jobs([job := Job(scoring, cursor, epochs, finals)], self._pipelines.advance)
        return cursor, job

    def run_jobs(self, jobs: Sequence[Job]) -> None:
        """The engine's `run_jobs`, which spares itself those that were expected."""
        run_jobs([job for job in jobs if not self._take_result(job)])

    def _take_result(self, job: Job) -> bool:
        for expected in self._expected:
            if expected[1:3] == (job.scoring, job.epochs):
                break
        else:
            return False
        self._expected.remove(expected)
        try:
            cursor, done = expected.result.result(PATIENCE_SECONDS)
        except Exception as error:
            self.worker.give_up(error)
            self._expected.clear()
            return False
        if (cursor, done.wants_finals) != (job.cursor, job.wants_finals):
            self._expected.clear()  # the later ones may build on it
            return False
        job.cursor, job.epochs = done.cursor, done.epochs
        job.provisionals, job.finals = done.provisionals, done.finals
        return True


def _likely_start(
    tx: ReadTransaction, subject: Subject, first: Epoch
) -> tuple[Cursor, bool] | None:
    """The cursor that will take `first`, and whether it gives finals."""
    stream = load_stream(tx, subject)
    if not (stream.ordered or stream.pending):
        return stream.scoring.blank_cursor(*first[:2]), not tx.settings.settle_seconds
    for cursor in filter(None, (stream.ordered, stream.speculative)):
        if cursor.states and cursor[:2] == first[:2]:
            return cursor, cursor is stream.ordered
    return None
