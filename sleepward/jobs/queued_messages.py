"""Processes the messages that wait in the journal: deferred ones, and those in the retry queue."""

import contextlib
from functools import partial
from typing import NamedTuple

from ingest.admission import WEIGHT_BUDGET, WINDOW_EPOCHS, Batch, WindowLimit
from ingest.messages.delivery import Delivery, Rejection
from ingest.messages.epochs import Part
from ingest.messages.validation import validate
from sleepward.processing.processor import Processor
from sleepward.processing.routing import likely_arrivals
from sleepward.processing.scoring import Mode
from sleepward.processing.scoring_ahead import WORTHWHILE_EPOCHS, ScoringAhead
from sleepward.runtime.context import ReadTransaction, WriteTransaction
from storage.journal import JOURNAL_ERRORS
from storage.tables import queues, retry_queue
from storage.tables.queues import Queue, Queued
from stream_scoring.errors import InputError

_RETRIED_PER_SLICE = 20
_MOST_LONG_MESSAGES = 64  # in a time slice; more than this are too short to be scored ahead
_BYTES_PER_EPOCH = 4
_BUDGET_AHEAD = 3 * WEIGHT_BUDGET  # a time slice holds more once its scoring is done ahead


class _ErasedError(Exception):
    """A command erased some of the messages between our reading them and the transaction."""


class _Taken(NamedTuple):
    """What one time slice takes from one topic's queue."""

    topic: str
    finished: list[Queued]
    unfinished: Queued | None = None  # a long message, of which parts remain
    parts_done: int = 0


def process_deferred(processor: Processor, ahead: ScoringAhead | None = None) -> bool:
    """Score one time slice of deferred messages, topics in rotation. False if there were none."""
    # After a fault, narrow it down: first to one topic, then to one message.
    usual = _BUDGET_AHEAD if ahead and ahead.worker.is_ready else WEIGHT_BUDGET
    for most_topics, budget in ((WEIGHT_BUDGET, usual), (1, WEIGHT_BUDGET), (1, 1)):
        with processor.context.read() as tx:
            batch, taken = _next_slice(tx, most_topics, budget)
        if not taken:
            return False
        # A batch of one message cannot be split, so lift the work limit.
        mode = Mode(time_sliced=budget > 1, expire_gaps=False)
        dequeue = partial(_dequeue, taken)
        if ahead:
            mode = mode._replace(run_jobs=ahead.run_jobs)
            dequeue = partial(_dequeue_and_look_ahead, taken, batch, ahead)
        try:
            processor.commit(batch, mode, dequeue)
        except JOURNAL_ERRORS:
            raise
        except _ErasedError:
            return True
        except Exception as error:
            fault, ahead = error, None
        else:
            return True
    message = taken[0].unfinished or taken[0].finished[0]
    failed = Batch(rejected=[Rejection(Delivery(message.topic, message.payload, 0), fault)])
    with contextlib.suppress(_ErasedError):
        processor.commit(failed, dequeue=partial(_dequeue, [_Taken(message.topic, [message])]))
    return True


def _next_slice(tx: ReadTransaction, most_topics: int, budget: int) -> tuple[Batch, list[_Taken]]:
    batch, windows, taken = Batch(), WindowLimit(), []
    for queue in queues.next_queues(tx.db, most_topics):
        from_queue, budget = _take(tx, queue, budget, batch, windows)
        taken.append(from_queue)
        budget -= WINDOW_EPOCHS * len(windows.extra_windows[queue.topic])
        if budget <= 0:
            break
    return batch, taken


def _take(
    tx: ReadTransaction, queue: Queue, budget: int, batch: Batch, windows: WindowLimit
) -> tuple[_Taken, int]:
    """Adds a queue's oldest messages to `batch`. Also returns the budget that is left."""
    finished: list[Queued] = []
    for place, queued in enumerate(queues.oldest(tx.db, queue.topic)):
        if budget <= 0 or (place and queued.pieces > 1):
            break
        budget -= -(-queued.weight // queued.pieces)
        # Our clock may have been set right, either way, since the message came.
        now = max(queued.received_at, tx.now.wall)
        valid, invalid = validate([Delivery(queue.topic, queued.payload, 0)], now)
        batch.rejected += invalid
        if valid:
            part = Part(0 if place else queue.pieces_done, queued.pieces)
            if not windows.allows(message := valid[0]._replace(part=part)):
                continue
            batch.admitted.append(message)
            if part.number + 1 < part.of:
                return _Taken(queue.topic, finished, queued, part.number + 1), budget
        finished.append(queued)
    return _Taken(queue.topic, finished), budget


def _dequeue(taken: list[_Taken], tx: WriteTransaction) -> None:
    for topic, finished, unfinished, parts_done in taken:
        if not queues.are_queued(tx.db, [*finished, unfinished] if unfinished else finished):
            raise _ErasedError
        queues.rotate(tx.db, topic, finished, parts_done)


def _dequeue_and_look_ahead(
    taken: list[_Taken], batch: Batch, ahead: ScoringAhead, tx: WriteTransaction
) -> None:
    _dequeue(taken, tx)
    if len(batch.admitted) > _MOST_LONG_MESSAGES:
        return
    if queues.total_bytes(tx.db) > WORTHWHILE_EPOCHS * _BYTES_PER_EPOCH:
        ahead.worker.start()
    if ahead.worker.is_ready:
        for each in (batch, _next_slice(tx, WEIGHT_BUDGET, _BUDGET_AHEAD)[0]):
            for subject, epochs in likely_arrivals(tx, each).items():
                ahead.expect(tx, subject, epochs)


def retry_failed(processor: Processor, topic: str) -> bool:
    """Try some of a topic's messages in the retry queue. Returns whether to go on."""
    with processor.context.read() as tx:
        payloads = retry_queue.oldest(tx.db, topic, _RETRIED_PER_SLICE)
    deliveries = [Delivery(topic, payload, 0) for payload in payloads.values()]
    valid, invalid = validate(deliveries, tx.now.wall)

    def dequeue(tx: WriteTransaction) -> None:
        if retry_queue.remove(tx.db, payloads) < len(payloads):
            raise _ErasedError

    try:
        processor.commit(Batch(valid, [], invalid), Mode(), dequeue)
    except JOURNAL_ERRORS:
        raise
    except Exception:
        return False  # the fault was logged when they came
    # Invalid ones may have gone straight back into the retry queue, and must not loop.
    is_requeued = tx.now.doubtful or any(not isinstance(r.error, InputError) for r in invalid)
    return bool(valid if is_requeued else payloads)
