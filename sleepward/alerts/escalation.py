"""Sends an unanswered urgent alert again, and on to further targets, until someone answers it.

`notices.announce_alert` starts and stops the timer. It counts the service's uptime, so it carries
on after a restart, and no jump of the wall clock moves it.
"""

import math

from sleepward.alerts import notices
from sleepward.runtime.context import WriteTransaction
from storage.tables import audit
from storage.tables.alerts import get_alert
from storage.tables.announcements import Announcement, due_announcements, save_announcement
from stream_scoring.daily.alerts import Alert
from stream_scoring.daily.clock import HOUR, MINUTE, say_duration

# A site that is silent over a weekend must not use up the home's text messages.
_SLOW_AFTER_SECONDS, _SLOW_PAUSE_SECONDS = HOUR, 30 * MINUTE
_ALERTS_PER_SLICE = 100
_WHO = "service:sleepward"


def escalate_due(tx: WriteTransaction) -> bool:
    """Returns whether more may be due."""
    due = due_announcements(tx.db, tx.now.uptime, _ALERTS_PER_SLICE)
    for announcement in due:
        alert = get_alert(tx.db, announcement.alert)
        if alert and alert.needs_answer_now:
            save_announcement(tx.db, _send_again(tx, alert, announcement))
        else:  # ended by a command that tells nobody, such as a rescore
            save_announcement(tx.db, announcement.stopped())
    return len(due) == _ALERTS_PER_SLICE


def _send_again(tx: WriteTransaction, alert: Alert, before: Announcement) -> Announcement:
    since = before.unanswered_since or 0.0
    waited, repeats = tx.now.uptime - since, before.repeats + 1
    notice = notices.with_names(tx, alert, notices.alert_notice(tx, alert, "repeated"))
    notice["id"] += f"-{repeats}"
    notice["repeat"] = repeats
    notice["text"] += f" Nobody has answered for {say_duration(max(1, waited / MINUTE))}."
    escalated_to, steps = list(before.escalated_to), [waited + _pause(tx, waited)]
    for target in notices.targets_for(tx, alert):
        after = (target.escalate_after_minutes or 0) * MINUTE
        if not after or target.name in escalated_to:
            if tx.settings.resend_minutes:
                notices.enqueue(tx, target, notice)
        elif since + after <= tx.now.uptime:
            escalated_to.append(target.name)
            notices.enqueue(tx, target, notice | {"type": "alert.escalated"})
            detail = {"alert": alert.id, "kind": alert.kind, "target": target.name}
            audit.record(tx.db, tx.time, _WHO, "alert.escalate", alert.site, alert.subject, detail)
        else:
            steps.append(after)
    return before._replace(
        due=since + min(steps), repeats=repeats, escalated_to=tuple(escalated_to)
    )


def _pause(tx: WriteTransaction, waited: float) -> float:
    """Never endless, so that a target that is added to the settings later is reached too."""
    pause = tx.settings.resend_minutes * MINUTE or math.inf
    if waited >= _SLOW_AFTER_SECONDS:
        pause = max(pause, _SLOW_PAUSE_SECONDS)
    return min(pause, HOUR)
