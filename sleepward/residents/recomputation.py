"""Works a resident's nights, baseline and alerts out again, in the transaction of a correction.

An alert that the corrected record does not bear out is withdrawn, and one that it does is opened.
"""

from sleepward.alerts import lifecycle
from sleepward.processing import reaggregation
from sleepward.processing.aggregation import aggregate
from sleepward.runtime.context import WriteTransaction
from storage.tables import audit, exclusions, past_monitors, progress, summaries
from storage.tables.alerts import latest_alert, list_alerts
from storage.tables.epochs import last_epoch_time
from storage.tables.influx_repairs import request_repair
from storage.tables.rescores import invalidate_rescore
from storage.tables.subjects import Subject
from stream_scoring.daily.alerts import Alert
from stream_scoring.daily.records import Finding

_DAY = 86_400
# After a shorter time away, which may be a slip, the alerts that it ended are opened again.
_BRIEFLY_AWAY_SECONDS = 3600


def after_moved_epochs(tx: WriteTransaction, subject: Subject, since: int) -> None:
    if last_epoch_time(tx.db, subject.key) is None:
        progress.forget(tx.db, subject.key, "streams", "monitors", "progress")
        summaries.delete_summaries(tx.db, subject.key, "")
        past_monitors.forget_after(tx.db, subject.key, 0)
        _match_alerts(tx, subject, {}, with_live=True)
    else:
        _recompute(tx, subject, since, with_live=True)


def after_time_away(tx: WriteTransaction, subject: Subject, since: int) -> None:
    _recompute(tx, subject, since, with_live=True)


def after_corrected_night(tx: WriteTransaction, subject: Subject, since: int) -> None:
    """Live alerts stay as they are: they are about this moment, not about that night."""
    _recompute(tx, subject, since, with_live=False)


def repair_influx(tx: WriteTransaction, subject: Subject, since: int) -> None:
    if tx.settings.influx:
        request_repair(tx.db, subject.site, subject.id, since // 3600 * 3600)


def _recompute(tx: WriteTransaction, subject: Subject, since: int, *, with_live: bool) -> None:
    state = progress.get_progress(tx.db, subject.key)
    if state and not (with_live or subject.discharged_at):
        aggregate(tx, subject, state)  # a live alert may be due, and the new monitor would skip it
        progress.save_progress(tx.db, [state])
    if fresh := reaggregation.reaggregate(tx, subject, since - _DAY, is_rescored=False):
        invalidate_rescore(tx.db, subject.key)
        _match_alerts(tx, subject, fresh.active, with_live=with_live)
        reaggregation.adopt(tx, subject, fresh, with_live=with_live)
        if fresh.changed:
            repair_influx(tx, subject, fresh.changed_from)


def _match_alerts(
    tx: WriteTransaction, subject: Subject, active: dict[str, Finding], *, with_live: bool
) -> None:
    def is_concerned(found: Alert | Finding) -> bool:
        return reaggregation.is_from_finals(found) or (with_live and found.category == "live")

    # With the device gone too, no data has come yet from which the monitor would end these.
    spans = exclusions.away_spans(tx.db, subject.key)
    back_at = max((s.end for s in spans if s.end - s.start > _BRIEFLY_AWAY_SECONDS), default=0)
    active = {kind: found for kind, found in active.items() if found.raised_at >= back_at}
    for alert in list_alerts(tx.db, subject.site, subject.id, unresolved=True):
        if is_concerned(alert) and alert.kind not in active:
            at = max(tx.time, alert.raised_at)
            lifecycle.clear(tx, subject.site, subject.id, alert.kind, at, withdrawn=True)
    if subject.is_monitored:
        for finding in filter(is_concerned, active.values()):
            _uphold(tx, subject, finding)


def _uphold(tx: WriteTransaction, subject: Subject, finding: Finding) -> None:
    last = latest_alert(tx.db, subject.site, subject.id, finding.kind)
    if last is None or (last.state == "resolved" and last.changed_at < finding.raised_at):
        lifecycle.open_alert(tx, subject.site, subject, finding)
        # It began long ago, perhaps, but holds in live data and nobody has been told.
        if tx.now.age_of(last_epoch_time(tx.db, subject.key) or 0) < lifecycle.LIVE_NEWS_SECONDS:
            lifecycle.announce_if_lasting(tx, subject, finding.kind)
    elif last.state != "resolved" or not audit.who_answered(tx.db, [last]):
        lifecycle.restate(tx, last, finding)  # but what staff have ended stays so
