"""A resident is away, as in hospital: they raise no alert, and that time counts for nothing."""

from sleepward.alerts import device_health, lifecycle
from sleepward.alerts.live_states import announce_no_state
from sleepward.alerts.no_device import check_has_device
from sleepward.processing.subjects import save_and_announce
from sleepward.residents import recomputation
from sleepward.runtime.context import WriteTransaction
from storage.influx.schema import away_points
from storage.tables import devices, exclusions
from storage.tables.epochs import END_OF_TIME
from storage.tables.subjects import Subject, subject_by_key
from stream_scoring.daily.spans import Span
from stream_scoring.errors import ConflictError, InputError, NotFoundError


def mark_away(tx: WriteTransaction, resident: Subject, since: int, until: int | None) -> Subject:
    """It replaces any span that it overlaps. With `until` ahead, alerts resume by themselves."""
    span = Span(since, until or END_OF_TIME)
    if not resident.enrolled or (resident.discharged_at or span.end) < span.end:
        raise ConflictError(f"{resident.id} is not enrolled for that time")
    if since > tx.time:
        raise InputError("being away cannot be entered ahead of time")
    if span.end <= since:
        raise InputError("the return must follow the start")
    before = exclusions.away_spans(tx.db, resident.key)
    others = [other for other in before if other.end <= span.start or span.end <= other.start]
    return _change(tx, resident, sorted([*others, span]))


def mark_back(tx: WriteTransaction, resident: Subject, at: int) -> Subject:
    if resident.away_since is None:
        raise ConflictError(f"{resident.id} is not marked as away")
    if not resident.away_since <= at <= tx.time:
        raise InputError("the return must lie between their leaving and now")
    earlier = exclusions.away_spans(tx.db, resident.key)[:-1]
    ended = [Span(resident.away_since, at)] if at > resident.away_since else []
    return _change(tx, resident, [*earlier, *ended])


def remove_span(tx: WriteTransaction, resident: Subject, since: int) -> Subject:
    """For one that was entered by mistake."""
    before = exclusions.away_spans(tx.db, resident.key)
    if not any(span.start == since for span in before):
        raise NotFoundError(f"{resident.id} has no time away that starts then")
    return _change(tx, resident, [span for span in before if span.start != since])


def end_at_discharge(tx: WriteTransaction, resident: Subject, at: int) -> Subject:
    before = exclusions.away_spans(tx.db, resident.key)
    spans = [Span(span.start, min(span.end, at)) for span in before if span.start < at]
    return resident if spans == before else _store(tx, resident, spans)


def bring_back_due(tx: WriteTransaction) -> None:
    for key in exclusions.due_back(tx.db, tx.time):
        resident = subject_by_key(tx.db, key)
        _store(tx, resident, exclusions.away_spans(tx.db, key))


def _change(tx: WriteTransaction, resident: Subject, spans: list[Span]) -> Subject:
    changed = set(exclusions.away_spans(tx.db, resident.key)) ^ set(spans)
    resident = _store(tx, resident, spans)
    # Going away from now on changes nothing that the monitor has seen.
    if changed and changed != {Span(tx.time, END_OF_TIME)} & set(spans):
        recomputation.after_time_away(tx, resident, min(changed).start)
    return resident


def _store(tx: WriteTransaction, resident: Subject, spans: list[Span]) -> Subject:
    """Store the spans, and act on whether the resident is away now."""
    was_away, before = resident.away_since, exclusions.away_spans(tx.db, resident.key)
    exclusions.replace_away_spans(tx.db, resident.key, spans)
    since = next((span.start for span in spans if span.start <= tx.time < span.end), None)
    if since and not was_away:
        lifecycle.resolve_all(tx, resident)
        announce_no_state(tx, resident)
    written = set(away_points(resident, before))
    if since != was_away:
        resident = save_and_announce(tx, resident._replace(away_since=since))
    points = away_points(resident, spans)
    tx.to_influx(point for point in points if point not in written)
    if written - set(points):
        recomputation.repair_influx(tx, resident, min(set(before) - set(spans)).start)
    if device := since != was_away and devices.device_of(tx.db, resident, tx.time):
        device_health.reset_for_new_wearer(tx, resident.site, device)
    if was_away and not since and devices.devices_ever_assigned_to(tx.db, resident.key):
        check_has_device(tx, resident)
    return resident
