"""Scores a long backlog's next epochs on the second core, while the ones before them are stored.

A result is used only for a job with the very same scorers, cursor and epochs. So a wrong guess, or
a process that fails, costs time and changes no state.
"""

import logging
import os
import threading
from collections import deque
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple, Self

from sleepward.processing.scoring_process import ScoringProcess
from sleepward.processing.stream_cache import load_stream
from sleepward.runtime.context import ReadTransaction, scoring_of
from storage.tables.subjects import Subject
from stream_scoring.engine.batching import MAX_EPOCHS_PER_CALL, Cursor, Job, Scoring, run_jobs
from stream_scoring.epochs import Epoch

logger = logging.getLogger(__name__)

WORTHWHILE_EPOCHS = 25_000  # fewer are done before the process has started
_SHORTEST_RUN = 500  # shorter ones are quicker in one call for many subjects
_MOST_EXPECTED = 8
_PATIENCE_SECONDS = 10
_second_core = threading.Lock()  # a cluster's worker has many partitions


class _Expected(NamedTuple):
    subject: int
    scoring: Scoring
    epochs: Sequence[Epoch]
    result: Future[tuple[Cursor, Job]]  # the cursor that it began at, and the finished job


class ScoringAhead:
    def __init__(self) -> None:
        self._process: ScoringProcess | None = None
        self._thread = ThreadPoolExecutor(1, "scoring-ahead")  # waits for the process
        self._ready = Future[None]()
        self._is_over = False
        self._expected = deque[_Expected](maxlen=_MOST_EXPECTED)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stop()

    def start(self) -> None:
        """Without waiting. It does nothing a second time, or if there is no core to spare."""
        has_core = (os.cpu_count() or 1) > 1
        if (
            self._process
            or self._is_over
            or not (has_core and _second_core.acquire(blocking=False))
        ):
            return
        try:
            self._process = ScoringProcess()
        except OSError as error:
            _second_core.release()
            self._give_up(error)
        else:
            self._ready = self._thread.submit(self._process.wait_until_ready)

    @property
    def is_ready(self) -> bool:
        return bool(self._process and self._ready.done())

    def expect(self, tx: ReadTransaction, subject: Subject, epochs: Sequence[Epoch]) -> None:
        """Begin on epochs that will be scored soon, after any that were expected before."""
        if not self.is_ready or not _SHORTEST_RUN <= len(epochs) <= MAX_EPOCHS_PER_CALL:
            return
        (start, seconds), scoring = epochs[0][:2], scoring_of(tx.settings, subject.site, subject)
        theirs = [each for each in self._expected if each[:2] == (subject.key, scoring)]
        if any(each.epochs[0] == epochs[0] for each in theirs):
            return
        before: Cursor | _Expected | None
        if theirs and theirs[-1].epochs[-1][:2] == (start - seconds, seconds):
            before = theirs[-1]
        else:
            before = load_stream(tx, subject).ordered
            if not (before and before.states and before[:2] == (start, seconds)):
                return
        result = self._thread.submit(self._score, scoring, before, epochs)
        self._expected.append(_Expected(subject.key, scoring, epochs, result))

    def _score(
        self, scoring: Scoring, before: Cursor | _Expected, epochs: Sequence[Epoch]
    ) -> tuple[Cursor, Job]:
        assert self._process
        cursor = before if isinstance(before, Cursor) else before.result.result()[1].cursor
        run_jobs([job := Job(scoring, cursor, epochs, wants_finals=True)], self._process.advance)
        return cursor, job

    def run_jobs(self, jobs: Sequence[Job]) -> None:
        """The engine's `run_jobs`, which spares itself those that were expected."""
        run_jobs([job for job in jobs if not self._take_result(job)])

    def _take_result(self, job: Job) -> bool:
        for expected in self._expected:
            if job.wants_finals and expected[1:3] == (job.scoring, job.epochs):
                break
        else:
            return False
        self._expected.remove(expected)
        try:
            cursor, done = expected.result.result(_PATIENCE_SECONDS)
        except Exception as error:
            self._give_up(error)
            return False
        if cursor != job.cursor:
            self._expected.clear()  # the later ones may build on it
            return False
        job.cursor, job.epochs = done.cursor, done.epochs
        job.provisionals, job.finals = done.provisionals, done.finals
        return True

    def _give_up(self, error: Exception) -> None:
        cause = type(error).__name__
        logger.warning("the scoring process failed with %s; this backlog goes on without it", cause)
        self._stop()

    def _stop(self) -> None:
        process, self._process, self._is_over = self._process, None, True
        self._thread.shutdown(wait=False, cancel_futures=True)
        self._expected.clear()
        if process:
            process.stop()
            _second_core.release()
