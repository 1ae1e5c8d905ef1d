"""The periodic jobs: what the passing of time sets off, and what a batch leaves for later."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from sleepward.alerts.device_health import watch_silence
from sleepward.alerts.digest import send_due_digests
from sleepward.alerts.escalation import escalate_due
from sleepward.alerts.home_assistant import update_entities
from sleepward.alerts.late_alerts import LateAlerts
from sleepward.alerts.lifecycle import wake_snoozed
from sleepward.jobs.due_aggregation import DueAggregation
from sleepward.jobs.write_behind import DeviceSaving, LogIndexing, trim_log
from sleepward.maintenance.retention import prune
from sleepward.processing.aggregation import aggregate
from sleepward.processing.processor import Processor, score_and_store
from sleepward.processing.raw_samples import overdue_epochs
from sleepward.processing.routing import route_epochs
from sleepward.processing.scoring import LIVE, Mode
from sleepward.processing.set_aside import log_fault
from sleepward.residents.assignments import begin_planned
from sleepward.residents.away import bring_back_due
from sleepward.runtime.context import Context, WriteTransaction
from storage.influx.schema import alert_state_point, subject_point
from storage.journal import JOURNAL_ERRORS, get_meta, set_meta
from storage.tables import progress
from storage.tables.alerts import list_alerts
from storage.tables.subjects import Subject, subject_by_key

RETRY_SECONDS = 600
_SUBJECTS_PER_SLICE = 20
_NAMES_PER_SLICE = 2000


class Job(NamedTuple):
    name: str  # shown in /healthz and /metrics when it fails
    period_seconds: float
    run: Callable[[], bool]  # does one time slice, and returns whether more work waits
    after_failure: Callable[[], None] | None = None


def periodic_jobs(processor: Processor, aggregation: DueAggregation) -> list[Job]:
    context, settings = processor.context, processor.context.settings
    postpone = partial(postpone_failing, context)

    def job(name: str, period_seconds: float, work: Callable[[WriteTransaction], bool]) -> Job:
        return Job(name, period_seconds, partial(in_transaction, context, work))

    return [
        *([job("prune", 60, prune)] if settings.retention_days else []),
        Job("score_overdue", 1, partial(score_overdue, processor), postpone),
        Job("warm_up_scorers", 1, partial(warm_up_scorers, processor), postpone),
        Job("review_due", 1, partial(in_transaction, context, aggregation), postpone),
        job("index_log", 1, LogIndexing()),
        job("trim_log", 60, trim_log),
        job("save_devices", 60, DeviceSaving()),
        job("keep_watch", 1, apply_due_changes),
        job("watch_silence", min(max(settings.silent_minutes / 4, 1), 30), watch_silence),
        job("send_late_alerts", 10, LateAlerts()),
        job("send_due_digests", 5, send_due_digests),
        job("update_home_assistant", 5, update_entities),
        job("repeat_names_and_alerts", 60, repeat_names_and_alerts),
    ]


def in_transaction(context: Context, work: Callable[[WriteTransaction], bool]) -> bool:
    with context.write() as tx:
        return work(tx)


def score_overdue(processor: Processor) -> bool:
    """Expire gaps, close the tails of silent devices, and start new subjects."""
    with processor.context.write() as tx:
        if raw := overdue_epochs(tx):  # first, since they may fill a hole
            arrivals, mode = route_epochs(tx, [each for each in raw if each.epochs]), Mode()
        else:
            keys = progress.overdue_subjects(tx.db, tx.now.listening, _SUBJECTS_PER_SLICE)
            subjects = _without_outages(tx, processor.context.outages.sites_in_grace(), keys)
            arrivals, mode = {subject: [] for subject in subjects}, LIVE
        final_lags = score_and_store(tx, arrivals, mode, processor.cache)
    processor.status.final_lag.observe(final_lags)
    return bool(raw or keys)


def _without_outages(tx: WriteTransaction, sites: set[str], keys: list[int]) -> list[Subject]:
    """Puts off the subjects of `sites`, whose missing epochs may wait behind a source's broker."""
    subjects = [subject_by_key(tx.db, key) for key in keys]
    until = tx.now.listening + min(max(tx.settings.grace_seconds, 1), 60)
    for subject in subjects:
        if subject.site in sites:
            progress.postpone(tx.db, subject.key, until)
    return [subject for subject in subjects if subject.site not in sites]


def warm_up_scorers(processor: Processor) -> bool:
    """After an upgrade or a change of scorer, move one subject at a time to the new one."""
    with processor.context.write() as tx:
        key = progress.subject_to_warm_up(tx.db)
        if key is not None:
            # Queued messages may fill a hole, so `score_overdue` alone expires one.
            mode = Mode(time_sliced=True, expire_gaps=False, warm_up=True)
            score_and_store(tx, {subject_by_key(tx.db, key): ()}, mode, processor.cache)
    return key is not None


def _aggregate_one(tx: WriteTransaction, key: int) -> None:
    if state := progress.get_progress(tx.db, key):
        aggregate(tx, subject_by_key(tx.db, key), state)
        progress.save_progress(tx.db, [state])


def _score_one(tx: WriteTransaction, key: int) -> None:
    score_and_store(tx, {subject_by_key(tx.db, key): ()})


def postpone_failing(context: Context) -> None:
    """After a job has failed: find the subjects at fault and put them off, so the others go on."""
    with context.read() as tx:
        overdue = progress.overdue_subjects(tx.db, tx.now.listening, _SUBJECTS_PER_SLICE)
        if (cold := progress.subject_to_warm_up(tx.db)) is not None:
            overdue.append(cold)
        to_aggregate = progress.subjects_to_aggregate(tx.db, _SUBJECTS_PER_SLICE)
    for key in overdue:
        if _fails(context, _score_one, key, "a subject's timer is put off"):
            with context.write() as tx:
                progress.postpone(tx.db, key, tx.now.listening + RETRY_SECONDS)
    for key in to_aggregate:
        if _fails(context, _aggregate_one, key, "a subject's nights and alerts are put off"):
            with context.write() as tx:
                progress.postpone_aggregation(tx.db, key, RETRY_SECONDS)


def _fails(
    context: Context, work: Callable[[WriteTransaction, int], None], key: int, consequence: str
) -> bool:
    try:
        with context.write() as tx:
            work(tx, key)
    except JOURNAL_ERRORS:
        raise
    except Exception as error:
        log_fault(consequence, error)
        return True
    return False


def apply_due_changes(tx: WriteTransaction) -> bool:
    """Planned assignments begin, times away and snoozes end, and urgent alerts escalate."""
    begin_planned(tx)
    bring_back_due(tx)
    wake_snoozed(tx)
    return escalate_due(tx)


def repeat_names_and_alerts(tx: WriteTransaction) -> bool:
    """Once a day, since InfluxDB 3 Core looks back only about three days."""
    db, day = tx.db, tx.time // 86_400
    if not tx.settings.influx or get_meta(db, "names_day") == day:
        return False
    keys = progress.keys_after(db, get_meta(db, "names_key") or 0, _NAMES_PER_SLICE)
    subjects, stamp = [subject_by_key(db, key) for key in keys], tx.stamp()
    tx.to_influx(subject_point(subject, stamp) for subject in subjects if subject.watched)
    if len(keys) == _NAMES_PER_SLICE:
        set_meta(db, "names_key", keys[-1])
        return True
    tx.to_influx(alert_state_point(each, stamp) for each in list_alerts(db, unresolved=True))
    set_meta(db, "names_day", day)
    set_meta(db, "names_key", 0)
    return False
