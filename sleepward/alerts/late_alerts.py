"""Sends the alerts that were found too late to count as news, but turn out to hold still.

An alert in old data is sent to nobody, since the rest of a backlog may end it a moment later. But
data is also old when its device's clock is slow, or its gateway uploads only now and then.
"""

from ingest.messages.fields import topics_of
from sleepward.alerts import lifecycle
from sleepward.runtime.context import WriteTransaction
from storage.queries.listings import devices_worn
from storage.tables import queues
from storage.tables.alerts import open_from_history
from storage.tables.progress import get_progress
from storage.tables.subjects import get_subject
from stream_scoring.daily.alerts import Alert
from stream_scoring.epochs import State


class LateAlerts:
    """A periodic job. An alert is sent if it is still open at the next run."""

    def __init__(self) -> None:
        self._seen: set[str] = set()

    def __call__(self, tx: WriteTransaction) -> bool:
        seen, self._seen = self._seen, set()
        # `age_of` ignores a recent jump forward, so this must too.
        since = tx.now.wall - max(tx.now.jumps.recent, 0) - lifecycle.NEWS_SECONDS
        for alert in open_from_history(tx.db, since):
            if not (alert.id in seen and _send_if_current(tx, alert)):
                self._seen.add(alert.id)
        return False


def _send_if_current(tx: WriteTransaction, alert: Alert) -> bool:
    subject = get_subject(tx.db, alert.site, alert.subject or "")
    device = subject and devices_worn(tx.db, [subject.key], tx.time).get(subject.key)
    # An import does not move `device.newest`, so its alerts wait for the device to bear them out.
    if not (subject and device and device.newest and device.newest >= alert.raised_at):
        return False
    progress = get_progress(tx.db, subject.key)
    is_still_off = alert.kind == "off_wrist" and progress and progress.sleep == State.OFF_WRIST
    # These are about the newest data. Any other is about the moment that it was raised.
    moment = device.newest if alert.category == "live" or is_still_off else alert.raised_at
    if tx.now.age_of(moment) - (device.clock_error or 0) > lifecycle.NEWS_SECONDS:
        return False
    topics = topics_of(device.site, device.id)
    if (progress and progress.is_aggregation_due) or queues.queued_bytes(tx.db, topics)[1]:
        return False  # what would end it may be waiting
    lifecycle.announce_if_lasting(tx, subject, alert.kind)
    return True
