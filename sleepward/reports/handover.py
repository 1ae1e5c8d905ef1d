"""The handover: one night at a site or in a unit, for the next shift."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from datetime import date, timedelta
from typing import get_args

from dashboards import words
from dashboards.ward.board import natural_order
from dashboards.ward.history import MOTIONLESS_MINUTES, stillness_began
from sleepward.reports import event_views, views
from sleepward.reports.night_review import Review, Status, night_span, review_night, review_so_far
from sleepward.reports.views import Json, iso
from sleepward.runtime.context import ReadTransaction
from storage.queries.answers import escalations, first_answers
from storage.queries.listings import devices_worn
from storage.tables.alerts import current_between
from storage.tables.care_events import read_events
from storage.tables.devices import Device, is_site_silent
from storage.tables.epochs import read_minutes
from storage.tables.exclusions import away_spans
from storage.tables.progress import get_progress
from storage.tables.subjects import Subject, list_subjects
from storage.tables.summaries import read_nights
from stream_scoring.daily.clock import (
    DAY,
    MINUTE,
    local_date,
    local_time,
    say_duration,
    whole_minute,
)
from stream_scoring.daily.records import SEVERITIES
from stream_scoring.daily.spans import Span
from stream_scoring.epochs import State
from stream_scoring.errors import InputError

MAX_RESIDENTS = 500
MAX_NIGHTS_BACK = 366
_FROM_HOUR = 18
_EVENT_DAYS = 7
# Charging is asked for this far above the alert's level, so that it can be done by day.
_CHARGE_MARGIN_PERCENT = 15


def handover(tx: ReadTransaction, site: str, unit: str = "", evening: date | None = None) -> Json:
    """Residents and devices are those of now, whichever night is asked for."""
    views.check_place(tx, site, unit)
    zone = tx.zone(site)
    today = local_date(tx.time, zone)
    last_evening = today - timedelta(1)
    evening = evening or last_evening
    if not 0 <= (today - evening).days <= MAX_NIGHTS_BACK:
        raise InputError(f"night: must be today or one of the {MAX_NIGHTS_BACK} days before")
    is_latest = evening >= last_evening
    end = tx.time + 1 if is_latest else local_time(evening, 24 + _FROM_HOUR, zone)
    span = Span(min(local_time(evening, _FROM_HOUR, zone), tx.time), end)
    # To the end of the day, since an event without a time stands at noon.
    day_end = local_time(local_date(span.end - 1, zone), 24, zone)

    everyone = {subject.id: subject for subject in list_subjects(tx.db, site)}
    residents = [one for one in everyone.values() if one.watched and one.is_in(unit)]
    if len(residents) > MAX_RESIDENTS:
        raise InputError(f"a handover covers at most {MAX_RESIDENTS} residents; choose a unit")
    residents.sort(key=lambda one: (not one.room, natural_order(f"{one.room} {one.label}")))
    alerts = _alerts(tx, site, unit, span, everyone)
    told: defaultdict[str, list[Json]] = defaultdict(list)
    for alert in alerts:
        told[alert["subject"]].append(alert)
    nights = [_night(tx, one, evening, span, told[one.id]) for one in residents]
    return {
        "site": site,
        "unit": unit or None,
        "night": evening.isoformat(),
        "since": iso(tx, site, span.start),
        "until": iso(tx, site, min(span.end, tx.time)),
        "residents": sorted(nights, key=_rank),
        "alerts": alerts,
        "events": _events(tx, residents, Span(span.start - _EVENT_DAYS * DAY, day_end)),
        "devices": list(_devices(tx, site, residents)) if is_latest else None,
    }


def _rank(night: Json) -> tuple[int, bool, int]:
    return get_args(Status).index(night["status"]), not night["urgent"], -len(night["reasons"])


def _who(subject: Subject) -> Json:
    return {name: getattr(subject, name) for name in ("id", "display_name", "room", "unit")}


def _alerts(
    tx: ReadTransaction, site: str, unit: str, span: Span, everyone: dict[str, Subject]
) -> list[Json]:
    """Those still unanswered come first, then the more severe, and then in order of time."""
    found = current_between(tx.db, site, unit, *span)
    found.sort(key=lambda a: (a.state != "open", -SEVERITIES.index(a.severity), a.raised_at))
    answers = first_answers(tx.db, [alert.id for alert in found])
    rows = views.alerts(tx, found)
    for alert, row in zip(found, rows, strict=True):
        answer, subject = answers.get(alert.id), everyone.get(alert.subject or "")
        told_at = max([alert.raised_at, *(update.at for update in alert.updates)])
        row["resident"] = subject and _who(subject)
        row["latest_message"] = alert.latest_message
        row["is_new"] = span.start <= told_at < span.end
        row["escalated_to"] = escalations(tx.db, alert.id)
        row["first_answer"] = answer and {
            "at": iso(tx, site, answer.time),
            "who": answer.who,
            "after_minutes": round(answer.waited_seconds / 60, 1),
        }
    return rows


def _night(
    tx: ReadTransaction, subject: Subject, evening: date, span: Span, alerts: list[Json]
) -> Json:
    review = _review(tx, subject, evening, span)
    counted = [
        alert
        for alert in alerts
        if alert["category"] != "device"
        and not (alert["withdrawn"] or alert["outcome"] == "false_alarm")
        # Someone who has lain motionless since the afternoon has had no ordinary night.
        and (alert["is_new"] or (alert["category"] == "live" and alert["state"] != "resolved"))
    ]
    reasons = [*(alert["latest_message"] for alert in counted), *review.reasons]
    is_motionless = any(alert["kind"] == "no_movement" for alert in counted)
    if not is_motionless and span.end > tx.time and (stillness := _stillness(tx, subject)):
        is_motionless, reasons = True, [stillness, *reasons]
    return _who(subject) | {
        "status": "unusual" if reasons and review.status != "away" else review.status,
        "urgent": is_motionless or any(alert["severity"] == "urgent" for alert in counted),
        "summary": review.summary + " Lying motionless can pass for sleep." * is_motionless,
        "reasons": reasons,
    }


def _stillness(tx: ReadTransaction, subject: Subject) -> str | None:
    """As on the ward view, it shows also after staff have ended the alert."""
    progress = get_progress(tx.db, subject.key)
    if not (subject.is_monitored and progress and progress.newest > tx.time - DAY):
        return None
    end = whole_minute(progress.newest)
    since = stillness_began(read_minutes(tx.db, subject.key, end - DAY, end))
    if since is None or end - since < MOTIONLESS_MINUTES * MINUTE:
        return None
    until = words.time_of_day(end, tx.zone(subject.site))
    return f"No movement for at least {say_duration((end - since) / MINUTE)}, up to {until}."


def _review(tx: ReadTransaction, subject: Subject, evening: date, span: Span) -> Review:
    zone = tx.zone(subject.site)
    is_latest = span.end > tx.time
    if subject.away_since and is_latest:
        return Review("away", f"Away since {words.moment(subject.away_since, zone)}.")
    night = Span(local_time(evening, 22, zone), local_time(evening, 30, zone))
    if any(away.overlap_minutes(night) for away in away_spans(tx.db, subject.key)):
        return Review("away", "Away for all or part of this night.")
    nights = read_nights(tx.db, subject.key, 7, until=evening.isoformat())
    before = next((one for one in reversed(nights) if one.usual), None)
    if nights and (last := nights[-1]).date == evening.isoformat():
        # A night made before the resident's history arrived lacks the usual figures.
        return review_night(replace(last, usual=before.usual) if before else last, zone)
    before = before or next((one for one in reversed(nights) if one.valid), None)
    minutes = read_minutes(tx.db, subject.key, *night_span(evening, zone, tx.time))
    return review_so_far(minutes, evening, before, zone)


def _events(tx: ReadTransaction, residents: list[Subject], span: Span) -> list[Json]:
    """Newest first."""
    found = [
        (event, resident)
        for resident in residents
        for event in read_events(tx.db, resident.key)
        if span.start <= event.time < span.end
    ]
    return [
        event_views.event(tx, resident, event) | {"label": event.label, "resident": _who(resident)}
        for event, resident in sorted(found, key=lambda pair: -pair[0].time)
    ]


def _devices(tx: ReadTransaction, site: str, residents: list[Subject]) -> Iterator[Json]:
    """What the next shift must see to."""
    worn = devices_worn(tx.db, [resident.key for resident in residents], tx.time)
    all_silent = is_site_silent(tx.db, site)
    for resident in residents:
        device = worn.get(resident.key)
        if resident.is_monitored and (tasks := _tasks(tx, resident, device, all_silent)):
            yield {
                "resident": _who(resident),
                "device": device and device.id,
                "battery_percent": device and device.battery,
                "tasks": tasks,
            }


def _tasks(
    tx: ReadTransaction, resident: Subject, device: Device | None, all_silent: bool
) -> list[str]:
    if device is None:
        return ["no_device"]
    progress = get_progress(tx.db, resident.key)
    charge_below = tx.settings.battery_low_percent + _CHARGE_MARGIN_PERCENT
    needs = {
        "charge": device.battery is not None and device.battery < charge_below,
        "silent": device.silent or all_silent or device.heard_at is None,
        "clock_wrong": device.clock_error is not None,
        "off_wrist": progress and progress.sleep == State.OFF_WRIST,
    }
    return [task for task, is_needed in needs.items() if is_needed]
