"""Each subject's state now, as a retained MQTT message for nurse-call systems."""

import json
from datetime import datetime, tzinfo
from functools import lru_cache

from sleepward.alerts.notices import publish
from sleepward.runtime.context import WriteTransaction
from storage.tables.progress import Progress
from storage.tables.subjects import Subject
from stream_scoring.engine.events import Provisional
from stream_scoring.epochs import STATE_NAMES, State

# An older epoch is history, and must not set off a nurse call.
LIVE_SECONDS = 15 * 60
REPEAT_SECONDS = 10 * 60


def announce_state(
    tx: WriteTransaction, subject: Subject, before: Progress, newest: Provisional
) -> None:
    """Publish a change at once, and an unchanged state now and then to show that it is current."""
    end = newest.epoch.time + newest.epoch.seconds
    changed = (newest.sleep, newest.rest) != (before.sleep, before.rest)
    shift = subject.key * 61  # so that not everyone is repeated in the same minute
    repeat_due = (end + shift) // REPEAT_SECONDS != (before.newest + shift) // REPEAT_SECONDS
    age = tx.now.age_of
    is_due = changed or repeat_due or age(before.newest) > LIVE_SECONDS
    if is_due and subject.is_monitored and age(end) <= LIVE_SECONDS:
        _publish(tx, subject, newest.epoch.time, newest.sleep, newest.rest, newest.warming_up)


def announce_no_state(tx: WriteTransaction, subject: Subject) -> None:
    """Replace a retained state that is no longer known to hold."""
    if subject.is_monitored:
        _publish(tx, subject, tx.time, State.MISSING, State.MISSING, False)


def _publish(
    tx: WriteTransaction, subject: Subject, time: int, sleep: int, rest: int, warming_up: bool
) -> None:
    body = _body(time, tx.zone(subject.site), sleep, rest, warming_up)
    publish(tx, f"sleepward/{subject.site}/{subject.id}/state", body, retain=True)


@lru_cache(maxsize=1024)
def _body(time: int, zone: tzinfo, sleep: int, rest: int, warming_up: bool) -> bytes:
    body = {
        "time": datetime.fromtimestamp(time, zone).isoformat(),
        "state": STATE_NAMES[sleep],
        "rest": bool(rest) if rest <= State.SLEEP else None,
        "warming_up": warming_up,
    }
    return json.dumps(body).encode()
