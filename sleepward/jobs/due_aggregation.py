"""Makes the nights, rhythms and alerts that large batches have left.

They fall due in waves, since everyone's day ends at once. A wave's monitors run in a worker
process, on stored epochs that are sent along. A result is filed only if nothing else that it rests
on has changed meanwhile.
"""

import time
from collections import deque
from concurrent.futures import Future
from typing import NamedTuple

from sleepward.processing.aggregation import (
    Aggregated,
    MonitorInputs,
    aggregate,
    current_inputs,
    store_aggregated,
)
from sleepward.runtime.context import ReadTransaction, WriteTransaction
from sleepward.runtime.worker import PATIENCE_SECONDS, Worker
from storage.tables.epochs import MinuteReader, PackedMinutes, read_packed_minutes
from storage.tables.progress import Progress, progress_of, save_progress, subjects_to_aggregate
from storage.tables.subjects import Subject, subject_by_key
from stream_scoring.daily.minutes import Minutes

_SLICE_SECONDS = 0.1
_WAVE_SUBJECTS = 500  # also the most that are with the worker: over a second's work
_SUBJECTS_PER_CALL = 25


class _Task(NamedTuple):
    subject: Subject
    progress: Progress
    inputs: MonitorInputs


class _Call(NamedTuple):
    tasks: list[_Task]
    results: Future[list[Aggregated | None]]


class DueAggregation:
    def __init__(self, *, may_use_worker: bool = True) -> None:
        self._may_use_worker, self._worker = may_use_worker, Worker(__name__)
        self._calls = deque[_Call]()
        self._answered_at = 0.0

    def __call__(self, tx: WriteTransaction) -> bool:
        """One time slice. Returns whether there is more to do at once."""
        end = time.monotonic() + _SLICE_SECONDS
        self._file_results(tx, end)
        sent = {task.subject.key for call in self._calls for task in call.tasks}
        due = subjects_to_aggregate(tx.db, _WAVE_SUBJECTS)
        keys = [key for key in due if key not in sent]
        if len(due) == _WAVE_SUBJECTS and self._may_use_worker:
            self._worker.start()
        elif not due:
            self.close()
        if self._worker.is_ready:
            self._send(tx, keys[: _WAVE_SUBJECTS - len(sent)], end)
            return time.monotonic() >= end
        return _aggregate_here(tx, keys, end) or len(due) == _WAVE_SUBJECTS

    def close(self) -> None:
        """The next wave gets a new worker."""
        self._worker.stop()
        self._worker, self._calls = Worker(__name__), deque()

    def _send(self, tx: ReadTransaction, keys: list[int], end: float) -> None:
        if not self._calls:
            self._answered_at = time.monotonic()
        for first in range(0, len(keys), _SUBJECTS_PER_CALL):
            states = progress_of(tx.db, keys[first : first + _SUBJECTS_PER_CALL]).values()
            tasks = [_task(tx, state) for state in states]
            work = [(each.inputs, _times(each.progress), _likely_read(tx, each)) for each in tasks]
            self._calls.append(_Call(tasks, self._worker.submit(self._worker.call, _run, work)))
            if time.monotonic() >= end:
                return

    def _file_results(self, tx: WriteTransaction, end: float) -> None:
        while self._calls and time.monotonic() < end:
            tasks, future = self._calls[0]
            if not future.done() and time.monotonic() < self._answered_at + PATIENCE_SECONDS:
                return
            try:
                results = future.result(0)
            except Exception as error:
                self._worker.give_up(error)
                self._calls.clear()
                return
            self._calls.popleft()
            self._answered_at = time.monotonic()
            states = progress_of(tx.db, [task.subject.key for task in tasks])
            for task, result in zip(tasks, results, strict=True):
                if state := states.get(task.subject.key):
                    _file(tx, task, _task(tx, state), result)
            save_progress(tx.db, list(states.values()))


def _aggregate_here(tx: WriteTransaction, keys: list[int], end: float) -> bool:
    """Returns whether time ran out."""
    for first in range(0, len(keys), _SUBJECTS_PER_CALL):
        states, done = progress_of(tx.db, keys[first : first + _SUBJECTS_PER_CALL]), []
        for key, state in states.items():
            aggregate(tx, subject_by_key(tx.db, key), state, MinuteReader(tx.db, key, state))
            done.append(state)
            if is_late := time.monotonic() >= end:
                break
        save_progress(tx.db, done)
        if is_late:
            return True
    return False


def _task(tx: ReadTransaction, progress: Progress) -> _Task:
    subject = subject_by_key(tx.db, progress.subject)
    return _Task(subject, progress, current_inputs(tx, subject, progress))


def _times(progress: Progress) -> tuple[int, int, int]:
    return progress.first, progress.watermark, progress.newest


def _likely_read(tx: ReadTransaction, task: _Task) -> PackedMinutes:
    span = task.inputs.monitor().likely_read(*_times(task.progress))
    return read_packed_minutes(tx.db, task.subject.key, task.progress, *span)


def _file(tx: WriteTransaction, then: _Task, now: _Task, result: Aggregated | None) -> None:
    if result and _basis(then) == _basis(now):
        store_aggregated(tx, now.subject, now.progress, result)
    else:
        aggregate(tx, now.subject, now.progress)


def _basis(task: _Task) -> tuple[object, ...]:
    """What only a correction, a command or another aggregation changes."""
    subject, state, inputs = task
    due = state.aggregation_watermark, state.aggregation_newest
    return subject, inputs, state.first, state.revised_at, due


def _run(
    work: list[tuple[MonitorInputs, tuple[int, int, int], PackedMinutes]],
) -> list[Aggregated | None]:
    return [_run_monitor(*each) for each in work]


def _run_monitor(
    inputs: MonitorInputs, times: tuple[int, int, int], packed: PackedMinutes
) -> Aggregated | None:
    """None if it needs more than was sent, or fails: the service then tries, and reports that."""

    def read(start: int, end: int) -> Minutes:
        if start < minutes.start or end > minutes.end:
            raise LookupError
        return minutes.between(start, end)

    def next_epoch(_: int) -> int:
        raise LookupError

    try:
        minutes, monitor = packed.minutes(), inputs.monitor(next_epoch)
        return Aggregated.of(monitor, monitor.advance(read, *times), *times[1:])
    except Exception:
        return None
