"""Aggregates nights, rhythms and alerts again after a rescore.

Nights and rhythms are replaced. Alerts record what staff were told, so past ones stay as they are,
and only those that are active now are opened or resolved to match.
"""

from dataclasses import replace
from datetime import date, datetime, time, timedelta
from typing import NamedTuple

from sleepward.alerts import lifecycle
from sleepward.processing.aggregation import aggregate, catch_up, monitor_of
from sleepward.runtime.context import ReadTransaction, WriteTransaction
from storage.queries.expiry import retained_from
from storage.tables import summaries
from storage.tables.alerts import latest_alert, list_alerts
from storage.tables.epochs import END_OF_TIME, MinuteReader, next_epoch_time
from storage.tables.progress import get_checkpoint, get_progress, save_checkpoints, save_progress
from storage.tables.subjects import Subject
from stream_scoring.daily.records import Cleared, Confirmed, Finding, Night, Rhythm, Worsened
from stream_scoring.daily.state import dump_state, load_state


class Reaggregated(NamedTuple):
    from_date: str  # of the first night or rhythm to replace
    records: list[Night | Rhythm]
    changed: int
    changed_from: int  # the earliest InfluxDB time of any changed night or rhythm
    active: dict[str, Finding]  # not cleared by the end, by kind
    checkpoint: bytes


def reaggregate(tx: ReadTransaction, subject: Subject, since: int) -> Reaggregated | None:
    """Run a new monitor over the whole history. This only reads."""
    db, key, zone = tx.db, subject.key, tx.zone(subject.site)
    progress = get_progress(db, key)
    if progress is None:
        return None
    first = next_epoch_time(db, key, max(progress.first, retained_from(db, key)))
    monitor = monitor_of(tx, subject)
    if subject.discharged_at:
        events = monitor.close(MinuteReader(db, key), first, progress.newest)
    else:
        events = catch_up(tx, subject, monitor, replace(progress, first=first))
    # The night before `since` reaches into its day.
    from_date = (datetime.fromtimestamp(since, zone) - timedelta(days=1)).date().isoformat()
    records: list[Night | Rhythm] = []
    active: dict[str, Finding] = {}
    for event in events:
        match event:
            case Night() | Rhythm() if event.date >= from_date:
                records.append(event)
            case Finding() if event.category != "live":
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
    changed = _changed_dates(tx, subject, from_date, records)
    changed_from = END_OF_TIME
    if changed:
        from_date = min(day for _, day in changed)
        changed_from = int(
            datetime.combine(date.fromisoformat(from_date), time(), zone).timestamp()
        )
    records = [record for record in records if changed and record.date >= from_date]
    return Reaggregated(
        from_date, records, len(changed), changed_from, active, monitor.checkpoint()
    )


def apply(tx: WriteTransaction, subject: Subject, result: Reaggregated) -> None:
    """Replace the monitor, and let it catch up with the live stream."""
    db, key = tx.db, subject.key
    progress = get_progress(db, key)
    if progress is None:
        return
    if not subject.discharged_at:
        aggregate(tx, subject, progress)  # first notify staff of what was already due
    if result.changed:
        summaries.delete_summaries(db, key, result.from_date)
    for record in result.records:
        if isinstance(record, Night):
            summaries.add_night(db, key, record)
        else:
            summaries.add_rhythm(db, key, record)
    _resolve_disproved(tx, subject, result.active)
    tx = replace(tx, notifies=False)
    _open_active(tx, subject, result.active)
    state, saved = load_state(result.checkpoint), get_checkpoint(db, "monitors", key)
    if state and saved and (before := load_state(saved)):
        # Keep the live alerts' state, so that they are not raised again.
        state.live, state.stillness = before.live, before.stillness
    save_checkpoints(db, "monitors", [(key, dump_state(state))])
    if not subject.discharged_at:
        progress.aggregation_watermark = progress.aggregation_newest = 0
        aggregate(tx, subject, progress)
        save_progress(db, [progress])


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
        is_from_finals = alert.category == "rhythm" or alert.kind == "off_wrist"
        if is_from_finals and alert.kind not in active:
            lifecycle.clear(tx, subject.site, subject.id, alert.kind, max(tx.time, alert.raised_at))


def _open_active(tx: WriteTransaction, subject: Subject, active: dict[str, Finding]) -> None:
    for finding in active.values():
        last = latest_alert(tx.db, subject.site, subject.id, finding.kind)
        # Staff may have resolved it already, under a slightly different time.
        if subject.watched and not (last and last.changed_at >= finding.raised_at):
            lifecycle.open_alert(tx, subject.site, subject, finding)
