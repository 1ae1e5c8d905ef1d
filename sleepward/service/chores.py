"""What the passing of time sets off, and what a batch leaves for later.

A chore does a short turn of work, so that messages never wait long, and returns whether more waits.
"""

import sqlite3
import time
from collections.abc import Callable

from sleepward.service.alert_desk import wake_snoozed
from sleepward.service.handover import begin_planned
from sleepward.service.home import Change, Home
from sleepward.service.intake import log_fault, score_reports
from sleepward.service.raw_intake import overdue_reports
from sleepward.service.review import review
from sleepward.service.scoring import score
from storage import progress
from storage.alerts import list_alerts
from storage.influx_schema import alert_state_point, subject_point
from storage.journal import get_meta, set_meta
from storage.subjects import subject_by_key

SUBJECTS_PER_TURN = 20
RETRY_SECONDS = 600
_REVIEW_TURN_SECONDS = 0.05
_MOST_REVIEWS_PER_TURN = 200
_NAMES_PER_TURN = 2000


def score_overdue(change: Change) -> bool:
    """Give up on holes, close silent tails and start new subjects."""
    if reports := overdue_reports(change):  # first, since their epochs may fill a hole
        score_reports(change, [report for report in reports if report.epochs])
        return True
    change.is_brief = True
    keys = progress.overdue_subjects(change.db, change.now.listening, SUBJECTS_PER_TURN)
    score(change, {subject_by_key(change.db, key): () for key in keys})
    return bool(keys)


def review_due(change: Change) -> bool:
    """Make the nights, rhythms and alerts that large batches have left."""
    end = time.monotonic() + _REVIEW_TURN_SECONDS
    keys = progress.subjects_to_review(change.db, _MOST_REVIEWS_PER_TURN)
    for key in keys:
        _review(change, key)
        if time.monotonic() >= end:
            return True
    return len(keys) == _MOST_REVIEWS_PER_TURN


def _review(change: Change, key: int) -> None:
    if state := progress.get_progress(change.db, key):
        review(change, subject_by_key(change.db, key), state)
        progress.save_progress(change.db, [state])


def postpone_failing(home: Home) -> None:
    """After a chore has failed: put off the subjects at fault, so the others get a turn."""
    with home.view() as view:
        overdue = progress.overdue_subjects(view.db, view.now.listening, SUBJECTS_PER_TURN)
        to_review = progress.subjects_to_review(view.db, SUBJECTS_PER_TURN)
    for key in overdue:
        if _fails(home, _score_one, key, "a subject's timer is put off"):
            with home.change() as change:
                progress.postpone(change.db, key, change.now.listening + RETRY_SECONDS)
    for key in to_review:
        if _fails(home, _review, key, "a subject's nights and alerts are put off"):
            with home.change() as change:
                progress.postpone_review(change.db, key, RETRY_SECONDS)


def _score_one(change: Change, key: int) -> None:
    score(change, {subject_by_key(change.db, key): ()})


def _fails(home: Home, work: Callable[[Change, int], None], key: int, outcome: str) -> bool:
    try:
        with home.change() as change:
            work(change, key)
    except sqlite3.Error:
        raise
    except Exception as error:
        log_fault(outcome, error)
        return True
    return False


def keep_watch(change: Change) -> bool:
    begin_planned(change)
    wake_snoozed(change)
    return False


def repeat_names_and_alerts(change: Change) -> bool:
    """Once a day, since InfluxDB 3 Core looks back only about three days."""
    db, day = change.db, change.time // 86_400
    if not change.settings.influx or get_meta(db, "names_day") == day:
        return False
    keys = progress.keys_after(db, get_meta(db, "names_key") or 0, _NAMES_PER_TURN)
    subjects, stamp = [subject_by_key(db, key) for key in keys], change.stamp()
    change.to_influx(subject_point(subject, stamp) for subject in subjects if subject.watched)
    if len(keys) == _NAMES_PER_TURN:
        set_meta(db, "names_key", keys[-1])
        return True
    change.to_influx(alert_state_point(each, stamp) for each in list_alerts(db, unresolved=True))
    set_meta(db, "names_day", day)
    set_meta(db, "names_key", 0)
    return False
