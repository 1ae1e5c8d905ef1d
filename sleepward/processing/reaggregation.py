"""Aggregates nights, rhythms and alerts again after a rescore or a correction.

Nights and rhythms are replaced. Alerts record what staff were told, so past ones stay as they are,
and only those that are active now are opened or resolved to match.
"""

from dataclasses import replace
from datetime import date, datetime, time, timedelta
from typing import NamedTuple, cast

from sleepward.alerts import lifecycle
from sleepward.processing.aggregation import aggregate, catch_up, monitor_of
from sleepward.runtime.context import ReadTransaction, WriteTransaction
from storage.queries.expiry import retained_from
from storage.tables import past_monitors, summaries
from storage.tables.alerts import latest_alert, list_alerts
from storage.tables.epochs import END_OF_TIME, MinuteReader, next_epoch_time
from storage.tables.past_monitors import PastMonitor
from storage.tables.progress import (
    Progress,
    get_checkpoint,
    get_progress,
    save_checkpoints,
    save_progress,
)
from storage.tables.subjects import Subject
from stream_scoring.daily.alerts import Alert
from stream_scoring.daily.clock import local_time
from stream_scoring.daily.monitor import Monitor
from stream_scoring.daily.records import (
    Category,
    Cleared,
    Confirmed,
    Event,
    Finding,
    Night,
    Rhythm,
    Worsened,
)
from stream_scoring.daily.state import dump_state, load_state

_RHYTHM_SECONDS = 7 * 86_400  # how far back a monitor reads


class Reaggregated(NamedTuple):
    from_date: str  # of the first night or rhythm to replace
    records: list[Night | Rhythm]
    changed: int
    changed_from: int  # the earliest InfluxDB time of any changed night or rhythm
    active: dict[str, Finding]  # not cleared by the end, by kind
    checkpoint: bytes
    resumed_at: int  # the time of the past checkpoint that it began from, or 0
    passed: PastMonitor | None  # one from just before `since`, for the next correction


class _LeadIn(NamedTuple):
    monitor: Monitor
    resumed_at: int
    events: list[Event]
    passed: PastMonitor | None


def reaggregate(
    tx: ReadTransaction, subject: Subject, since: int, *, is_rescored: bool = True
) -> Reaggregated | None:
    """Run a new monitor over the whole history, or what a correction touches. This only reads."""
    db, key, zone = tx.db, subject.key, tx.zone(subject.site)
    progress = get_progress(db, key)
    if progress is None:
        return None
    first = next_epoch_time(db, key, max(progress.first, retained_from(db, key)))
    # The night before `since` reaches into its day.
    from_day = (datetime.fromtimestamp(since, zone) - timedelta(days=1)).date()
    if is_rescored:
        lead_in = _LeadIn(monitor_of(tx, subject), 0, [], None)
    else:
        lead_in = _run_up_to(
            tx, subject, replace(progress, first=first), local_time(from_day, 0, zone)
        )
    monitor, resumed_at, events, passed = lead_in
    if subject.discharged_at:
        events += monitor.close(MinuteReader(db, key), first, progress.newest)
    else:
        events += catch_up(tx, subject, monitor, replace(progress, first=first))
    from_date = from_day.isoformat()
    records: list[Night | Rhythm] = []
    active = _active_at(tx, subject, resumed_at)
    for event in events:
        match event:
            case Night() | Rhythm() if event.date >= from_date:
                records.append(event)
            case Finding():
                active[event.kind] = event
            case Confirmed(kind, _, message) if kind in active:
                message = message or active[kind].message
                active[kind] = replace(active[kind], message=message, provisional=False)
            case Worsened(kind, update) if kind in active:
                active[kind] = replace(
                    active[kind], message=update.message, severity=update.severity
                )
            case Cleared():
                active.pop(event.kind, None)
    if not is_rescored:
        records += _still_provisional(tx, progress, monitor, records, from_date)
    changed = _changed_dates(tx, subject, from_date, records)
    changed_from = END_OF_TIME
    if changed:
        from_date = min(day for _, day in changed)
        changed_from = int(
            datetime.combine(date.fromisoformat(from_date), time(), zone).timestamp()
        )
    records = [record for record in records if changed and record.date >= from_date]
    return Reaggregated(
        from_date,
        records,
        len(changed),
        changed_from,
        active,
        monitor.checkpoint(),
        resumed_at,
        passed,
    )


def _still_provisional(
    tx: ReadTransaction,
    progress: Progress,
    monitor: Monitor,
    records: list[Night | Rhythm],
    from_date: str,
) -> list[Night]:
    """A provisional night that staff have seen, if the corrected record no longer gives one."""
    key = progress.subject
    shown = {night.date for night in summaries.read_nights(tx.db, key, last=3) if not night.final}
    lacking = shown - {record.date for record in records if isinstance(record, Night)}
    night = monitor.pending_night(MinuteReader(tx.db, key), progress.first, progress.newest)
    return [night] if night and night.date in lacking and night.date >= from_date else []


def _run_up_to(tx: ReadTransaction, subject: Subject, progress: Progress, end: int) -> _LeadIn:
    """Bring a monitor from the latest past checkpoint, if any, to where a correction begins."""
    db, key, first = tx.db, subject.key, progress.first
    past = past_monitors.latest_between(db, key, retained_from(db, key) + _RHYTHM_SECONDS, end)
    monitor, resumed_at = (
        monitor_of(tx, subject, past.checkpoint if past else None),
        past.newest if past else 0,
    )
    saved = get_checkpoint(db, "monitors", key)
    state = load_state(saved) if saved else None
    scorer_changed_at = state.habits.scorer_changed_at if state else 0
    events, passed = list[Event](), None
    for at in sorted({scorer_changed_at, end}):
        if max(first, resumed_at) < at <= progress.watermark:
            events += monitor.advance(MinuteReader(db, key), first, at, at)
            if at == scorer_changed_at:
                monitor.change_scorer(at)
            if at == end:
                passed = PastMonitor(at, monitor.checkpoint())
    return _LeadIn(monitor, resumed_at, events, passed)


def _active_at(tx: ReadTransaction, subject: Subject, time: int) -> dict[str, Finding]:
    """The findings that a monitor resumed at this time will not raise again, but may clear."""
    return {
        alert.kind: Finding(
            alert.kind,
            cast(Category, alert.category),
            alert.raised_at,
            alert.message,
            alert.severity,
        )
        for alert in reversed(list_alerts(tx.db, subject.site, subject.id))
        if alert.raised_at <= time
        and (alert.state != "resolved" or (alert.changed_at > time and not alert.withdrawn))
    }


def apply(tx: WriteTransaction, subject: Subject, result: Reaggregated) -> None:
    """After a rescore, which pages nobody."""
    progress = get_progress(tx.db, subject.key)
    if progress is None:
        return
    if not subject.discharged_at:
        aggregate(tx, subject, progress)  # first notify staff of what was already due
    _resolve_disproved(tx, subject, result.active)
    tx = replace(tx, notifies=False)
    _open_active(tx, subject, result.active)
    adopt(tx, subject, result, with_live=False)


def adopt(tx: WriteTransaction, subject: Subject, result: Reaggregated, *, with_live: bool) -> None:
    """Replace the summaries and the monitor, and let that catch up with the live stream."""
    db, key = tx.db, subject.key
    past_monitors.forget_after(db, key, result.resumed_at)
    if result.passed:
        past_monitors.keep_if_first_of_week(db, key, result.passed)
    if result.changed:
        summaries.delete_summaries(db, key, result.from_date)
    for record in result.records:
        if isinstance(record, Night):
            summaries.add_night(db, key, record)
        else:
            summaries.add_rhythm(db, key, record)
    state, saved = load_state(result.checkpoint), get_checkpoint(db, "monitors", key)
    if not with_live and state and saved and (before := load_state(saved)):
        # Keep the live alerts' state, so that they are not raised again.
        state.live, state.stillness = before.live, before.stillness
    save_checkpoints(db, "monitors", [(key, dump_state(state))])
    if progress := get_progress(db, key):
        progress.revised_at = tx.stamp()
        progress.aggregation_watermark = progress.watermark + 1
        progress.aggregation_newest = progress.newest + 1
        if not subject.discharged_at:
            progress.aggregation_watermark = progress.aggregation_newest = 0
            aggregate(tx, subject, progress)
        save_progress(db, [progress])


def is_from_finals(alert: Alert | Finding) -> bool:
    return alert.category == "rhythm" or alert.kind == "off_wrist"


def _changed_dates(
    tx: ReadTransaction, subject: Subject, from_date: str, records: list[Night | Rhythm]
) -> set[tuple[type, str]]:
    db, key = tx.db, subject.key
    stored: list[Night | Rhythm] = [
        *summaries.read_nights(db, key),
        *summaries.read_rhythms(db, key),
    ]
    old, new = (
        {(type(r), r.date): _own_figures(r) for r in side if r.date >= from_date}
        for side in (stored, records)
    )
    # Whether a night was shown before it became final is no change.
    only_one_side = {name: (old | new)[name] for name in old.keys() ^ new.keys()}
    return {name for name in old.keys() & new.keys() if old[name] != new[name]} | {
        name for name, record in only_one_side.items() if getattr(record, "final", True)
    }


def _own_figures(record: Night | Rhythm) -> Night | Rhythm:
    """Without the baseline's part, which may rest on days that retention has since deleted."""
    return replace(record, usual=None, main_night=True) if isinstance(record, Night) else record


def _resolve_disproved(tx: WriteTransaction, subject: Subject, active: dict[str, Finding]) -> None:
    for alert in list_alerts(tx.db, subject.site, subject.id, unresolved=True):
        if is_from_finals(alert) and alert.kind not in active:
            lifecycle.clear(tx, subject.site, subject.id, alert.kind, max(tx.time, alert.raised_at))


def _open_active(tx: WriteTransaction, subject: Subject, active: dict[str, Finding]) -> None:
    for finding in filter(is_from_finals, active.values()):
        last = latest_alert(tx.db, subject.site, subject.id, finding.kind)
        # Staff may have resolved it already, under a slightly different time.
        if subject.is_monitored and not (last and last.changed_at >= finding.raised_at):
            lifecycle.open_alert(tx, subject.site, subject, finding)
