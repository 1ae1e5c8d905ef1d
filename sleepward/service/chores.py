"""What the passing of time sets off."""

from sleepward.notify.digest import send_due_digests
from sleepward.service.alert_desk import wake_snoozed
from sleepward.service.device_watch import watch_silence
from sleepward.service.home import Change
from sleepward.service.intake import score_reports
from sleepward.service.raw_intake import overdue_reports
from sleepward.service.scoring import score
from storage.alerts import list_alerts
from storage.influx_schema import alert_state_point, subject_point
from storage.journal import get_meta, set_meta
from storage.progress import overdue_subjects
from storage.subjects import list_subjects, subject_by_key

# Few enough that a batch of messages never waits long behind them.
SUBJECTS_PER_TURN = 20


def score_overdue(change: Change) -> bool:
    """Give up on holes, close silent tails and start new subjects. Returns whether more wait."""
    if reports := overdue_reports(change):  # first, since their epochs may fill a hole
        score_reports(change, [report for report in reports if report.epochs])
        return True
    keys = overdue_subjects(change.db, change.now.listening, SUBJECTS_PER_TURN)
    score(change, {subject_by_key(change.db, key): () for key in keys})
    return len(keys) == SUBJECTS_PER_TURN


def keep_watch(change: Change) -> None:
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
