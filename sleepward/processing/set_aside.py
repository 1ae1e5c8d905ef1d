"""Stores the messages that are not scored now: in a queue, the retry queue, or the dead letters."""

import logging
import traceback
from collections.abc import Sequence

from ingest.admission import parts_of, weight_of
from ingest.messages.delivery import Delivery, Rejection
from ingest.messages.fields import MAX_SECONDS_AHEAD, FutureError
from sleepward.processing.device_limit import TooManyDevicesError, register_senders
from sleepward.processing.erased import is_removal
from sleepward.runtime.context import WriteTransaction
from storage.tables import queues, retry_queue
from storage.tables.dead_letters import add_dead_letter
from storage.tables.queues import Queued
from stream_scoring.errors import InputError

logger = logging.getLogger(__name__)


def set_aside(
    tx: WriteTransaction, deferred: Sequence[Delivery], rejected: list[Rejection]
) -> None:
    if deferred:
        refused, rows = register_senders(tx, deferred), []
        for d in deferred:
            if d.topic in refused:
                reject(tx, d, TooManyDevicesError(tx.settings.max_devices))
            else:
                rows.append(Queued(d.topic, tx.now.wall, weight_of(d), parts_of(d), d.payload))
        queues.add(tx.db, rows)
    for delivery, error in rejected:
        if isinstance(error, InputError):
            cause, may_retry = error, isinstance(error, FutureError) and _may_be_right(tx, error)
        else:
            log_fault("a message is held", error)
            cause, may_retry = InputError("could not be scored, and too many are held"), True
        if not (may_retry and retry_queue.add(tx.db, delivery.topic, delivery.payload)):
            reject(tx, delivery, cause)


def _may_be_right(tx: WriteTransaction, error: FutureError) -> bool:
    """Our own clock has jumped back, or was put right only after the message was checked."""
    is_due = error.time <= tx.now.wall + MAX_SECONDS_AHEAD
    return tx.now.doubtful or (is_due and tx.now.jumps.number > 0)


def reject(tx: WriteTransaction, delivery: Delivery, cause: InputError) -> None:
    tx.rejected.append(Rejection(delivery, cause))
    if is_removal(tx, delivery):
        return
    tx.counts["messages_rejected"] += 1
    add_dead_letter(tx.db, tx.time, delivery.topic, str(cause), delivery.payload)


def log_fault(consequence: str, error: Exception) -> None:
    # Without the error's text, which may quote data.
    where = "".join(traceback.format_tb(error.__traceback__))
    logger.error("%s after %s:\n%s", consequence, type(error).__name__, where)
