"""What the passing of time sets off."""

import sqlite3

from sleepward.notify.digest import send_due_digests
from sleepward.service.alert_desk import wake_snoozed
from sleepward.service.device_watch import watch_silence
from sleepward.service.handover import begin_planned
from sleepward.service.home import Change, Home
from sleepward.service.intake import log_fault, score_reports
from sleepward.service.raw_intake import overdue_reports
from sleepward.service.scoring import score
from storage.alerts import list_alerts
from storage.influx_schema import alert_state_point, subject_point
from storage.journal import get_meta, set_meta
from storage.progress import overdue_subjects, postpone
from storage.subjects import list_subjects, subject_by_key

# Few enough that a batch of messages never waits long behind them.
SUBJECTS_PER_TURN = 20
RETRY_SECONDS = 600


def score_overdue(change: Change) -> bool:
    """Give up on holes, close silent tails and start new subjects. Returns whether more wait."""
    if reports := overdue_reports(change):  # first, since their epochs may fill a hole
        score_reports(change, [report for report in reports if report.epochs])
        return True
    keys = overdue_subjects(change.db, change.now.listening, SUBJECTS_PER_TURN)
    score(change, {subject_by_key(change.db, key): () for key in keys})
    return len(keys) == SUBJECTS_PER_TURN


def postpone_failing(home: Home) -> None:
    """After `score_overdue` has failed: put off the subjects at fault, so the others get a turn."""
    with home.view() as view:
        keys = overdue_subjects(view.db, view.now.listening, SUBJECTS_PER_TURN)
    for key in keys:
        try:
            with home.change() as change:
                score(change, {subject_by_key(change.db, key): ()})
        except sqlite3.Error:
            raise
        except Exception as error:
            log_fault("a subject's timer is put off", error)
            with home.change() as change:
                postpone(change.db, key, change.now.listening + RETRY_SECONDS)


def keep_watch(change: Change) -> None:
    begin_planned(change)
    wake_snoozed(change)
    watch_silence(change)
    send_due_digests(change)
    _repeat_names_and_alerts(change)


def _repeat_names_and_alerts(change: Change) -> None:
    """Once a day, since InfluxDB 3 Core looks back only about three days."""
    day = change.time // 86_400
    if change.settings.influx and get_meta(change.db, "names_day") != day:
        set_meta(change.db, "names_day", day)
        subjects = (subject for subject in list_subjects(change.db) if subject.watched)
        alerts, stamp = list_alerts(change.db, unresolved=True), change.stamp()
        change.to_influx(subject_point(subject, stamp) for subject in subjects)
        change.to_influx(alert_state_point(alert, stamp) for alert in alerts)
