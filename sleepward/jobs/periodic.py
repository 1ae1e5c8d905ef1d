"""What the passing of time sets off, and what a batch leaves for later.

A chore does a short turn of work, so that messages never wait long, and returns whether more waits.
"""

import time
from collections.abc import Callable

from sleepward.alerts.lifecycle import wake_snoozed
from sleepward.processing.aggregation import aggregate
from sleepward.processing.processor import log_fault, score_reports
from sleepward.processing.raw_samples import overdue_reports
from sleepward.processing.scoring import score
from sleepward.residents.assignments import begin_planned
from sleepward.runtime.context import Context, WriteTransaction
from storage.influx.schema import alert_state_point, subject_point
from storage.journal import JOURNAL_ERRORS, get_meta, set_meta
from storage.tables import progress
from storage.tables.alerts import list_alerts
from storage.tables.subjects import subject_by_key

SUBJECTS_PER_TURN = 20
RETRY_SECONDS = 600
_REVIEW_TURN_SECONDS = 0.05
_MOST_REVIEWS_PER_TURN = 200
_NAMES_PER_TURN = 2000


def score_overdue(tx: WriteTransaction) -> bool:
    """Give up on holes, close silent tails and start new subjects."""
    if reports := overdue_reports(tx):  # first, since their epochs may fill a hole
        score_reports(tx, [report for report in reports if report.epochs])
        return True
    tx.is_brief = True
    keys = progress.overdue_subjects(tx.db, tx.now.listening, SUBJECTS_PER_TURN)
    score(tx, {subject_by_key(tx.db, key): () for key in keys})
    return bool(keys)


def aggregate_due(tx: WriteTransaction) -> bool:
    """Make the nights, rhythms and alerts that large batches have left."""
    end = time.monotonic() + _REVIEW_TURN_SECONDS
    keys = progress.subjects_to_aggregate(tx.db, _MOST_REVIEWS_PER_TURN)
    for key in keys:
        _aggregate(tx, key)
        if time.monotonic() >= end:
            return True
    return len(keys) == _MOST_REVIEWS_PER_TURN


def _aggregate(tx: WriteTransaction, key: int) -> None:
    if state := progress.get_progress(tx.db, key):
        aggregate(tx, subject_by_key(tx.db, key), state)
        progress.save_progress(tx.db, [state])


def postpone_failing(context: Context) -> None:
    """After a chore has failed: put off the subjects at fault, so the others get a turn."""
    with context.read() as tx:
        overdue = progress.overdue_subjects(tx.db, tx.now.listening, SUBJECTS_PER_TURN)
        to_aggregate = progress.subjects_to_aggregate(tx.db, SUBJECTS_PER_TURN)
    for key in overdue:
        if _fails(context, _score_one, key, "a subject's timer is put off"):
            with context.write() as tx:
                progress.postpone(tx.db, key, tx.now.listening + RETRY_SECONDS)
    for key in to_aggregate:
        if _fails(context, _aggregate, key, "a subject's nights and alerts are put off"):
            with context.write() as tx:
                progress.postpone_aggregation(tx.db, key, RETRY_SECONDS)


def _score_one(tx: WriteTransaction, key: int) -> None:
    score(tx, {subject_by_key(tx.db, key): ()})


def _fails(
    context: Context, work: Callable[[WriteTransaction, int], None], key: int, outcome: str
) -> bool:
    try:
        with context.write() as tx:
            work(tx, key)
    except JOURNAL_ERRORS:
        raise
    except Exception as error:
        log_fault(outcome, error)
        return True
    return False


def keep_watch(tx: WriteTransaction) -> bool:
    begin_planned(tx)
    wake_snoozed(tx)
    return False


def repeat_names_and_alerts(tx: WriteTransaction) -> bool:
    """Once a day, since InfluxDB 3 Core looks back only about three days."""
    db, day = tx.db, tx.time // 86_400
    if not tx.settings.influx or get_meta(db, "names_day") == day:
        return False
    keys = progress.keys_after(db, get_meta(db, "names_key") or 0, _NAMES_PER_TURN)
    subjects, stamp = [subject_by_key(db, key) for key in keys], tx.stamp()
    tx.to_influx(subject_point(subject, stamp) for subject in subjects if subject.watched)
    if len(keys) == _NAMES_PER_TURN:
        set_meta(db, "names_key", keys[-1])
        return True
    tx.to_influx(alert_state_point(each, stamp) for each in list_alerts(db, unresolved=True))
    set_meta(db, "names_day", day)
    set_meta(db, "names_key", 0)
    return False
