"""The morning digest: one message for each site or unit, with its open alerts and last night."""

import hashlib
import heapq
from datetime import date, datetime, timedelta

from sleepward.alerts import notices
from sleepward.runtime.context import WriteTransaction
from sleepward.settings import Target
from storage.journal import get_meta, set_meta
from storage.tables.alerts import list_alerts
from storage.tables.subjects import Subject, list_sites, list_subjects
from storage.tables.summaries import read_nights
from stream_scoring.daily.clock import say_duration
from stream_scoring.daily.records import SEVERITIES, Night

MAX_LINES = 60
# A service that was down all morning does not greet the evening shift with it.
_LATEST = timedelta(hours=4)
# Few enough that a batch of messages never waits long behind them.
_SITES_PER_SLICE = 10


def send_due_digests(tx: WriteTransaction) -> bool:
    """Does a few sites, and returns whether more may wait."""
    at = tx.settings.digest_time
    if at is None or not tx.settings.notify:
        return False
    made = 0
    for site in list_sites(tx.db):
        now = datetime.fromtimestamp(tx.time, tx.zone(site))
        late, today = now - datetime.combine(now.date(), at, now.tzinfo), now.date().isoformat()
        last = get_meta(tx.db, f"digest:{site}") or ""
        if last > today and not tx.now.doubtful:  # it was sent by a clock that ran ahead
            set_meta(tx.db, f"digest:{site}", last := "")
        if timedelta() <= late < _LATEST and last < today:
            set_meta(tx.db, f"digest:{site}", today)
            _send_digests(tx, site, now.date())
            if (made := made + 1) == _SITES_PER_SLICE:
                return True
    return False


def _send_digests(tx: WriteTransaction, site: str, today: date) -> None:
    made: dict[tuple[str, ...] | None, notices.Notice | None] = {}  # by the target's units
    for target in tx.settings.notify:
        # A step of the escalation gets the digest only if it asks for it.
        if target.wants(site, "digest") and (
            target.categories or not target.escalate_after_minutes
        ):
            if target.units not in made:
                made[target.units] = _digest(tx, site, today, target)
            if notice := made[target.units]:
                notices.enqueue(tx, target, notice)


def _digest(tx: WriteTransaction, site: str, today: date, target: Target) -> notices.Notice | None:
    subjects = {
        subject.id: subject
        for subject in list_subjects(tx.db, site)
        if subject.watched and target.covers(subject.unit)
    }
    if not subjects:
        return None
    unresolved = list_alerts(tx.db, site, unresolved=True)
    alerts = [
        f"{subjects[alert.subject].label if alert.subject else 'Whole site'}: "
        + notices.alert_text(alert)
        for alert in sorted(unresolved, key=lambda alert: -SEVERITIES.index(alert.severity))
        if alert.subject is None or alert.subject in subjects
    ]
    evening = (today - timedelta(days=1)).isoformat()
    nights = [
        f"{subject.label}: "
        + ("away." if subject.away_since else _say_night(_night_of(tx, subject, evening)))
        for subject in heapq.nsmallest(
            MAX_LINES, subjects.values(), key=lambda subject: subject.label.casefold()
        )
    ]
    lines = (
        [*_section("Needs attention", alerts, len(alerts)), ""]
        if alerts
        else ["No open alerts.", ""]
    )
    units = " and ".join(target.units or ())
    # The id goes into a header, which a unit's name may not.
    units_id = units and f"-{hashlib.sha256(units.encode()).hexdigest()[:8]}"
    return {
        "id": f"digest-{site}-{today}{units_id}",
        "type": "digest",
        "site": site,
        "title": f"Morning digest for {site}, {units and f'{units}, '}{today:%A %-d %B}",
        "text": "\n".join([*lines, *_section("Last night", nights, len(subjects))]),
    }


def _night_of(tx: WriteTransaction, subject: Subject, evening: str) -> Night | None:
    nights = read_nights(tx.db, subject.key, 2)
    return next((night for night in nights if night.date == evening), None)


def _say_night(night: Night | None) -> str:
    if night is None:
        return "no summary yet; still resting, or no data."
    if not night.valid:
        return f"not measured. {night.invalid_reason}"
    slept, usual, is_daily = night.headline_sleep()
    usually = "" if usual is None else f"; usually {say_duration(usual)}"
    return f"slept {say_duration(slept)}{' in 24 h' * is_daily}{usually}."


def _section(title: str, lines: list[str], total: int) -> list[str]:
    more = [f"and {total - MAX_LINES} more on the ward page"] if total > MAX_LINES else []
    return [f"{title}:", *(f"- {line}" for line in lines[:MAX_LINES] + more)]
