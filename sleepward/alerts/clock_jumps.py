"""After a jump of the wall clock, corrects the stored deadlines: snoozes and quiet hours."""

import json
from dataclasses import replace

from sleepward.alerts.notices import reschedule
from sleepward.runtime.context import ReadTransaction, WriteTransaction
from storage.journal import get_meta, set_meta
from storage.tables.alerts import save_alert, snoozes_ended
from storage.tables.epochs import END_OF_TIME

_STAMP_AHEAD_SECONDS = 86_400


def is_pending(tx: ReadTransaction) -> bool:
    """There has been a jump, and the journal's deadlines are still by the clock before it."""
    return bool(tx.now.jumps.number) and tx.now.jumps.number > _followed(tx)[0]


def follow(tx: WriteTransaction) -> None:
    """Call it before a deadline is set or compared. It does each jump's work once."""
    if not is_pending(tx):
        return
    jumps = tx.now.jumps
    step = round(jumps.total - _followed(tx)[1])
    set_meta(tx.db, "jumps_followed", json.dumps([jumps.number, jumps.total]))
    for alert in snoozes_ended(tx.db, END_OF_TIME):
        save_alert(tx.db, replace(alert, snoozed_until=(alert.snoozed_until or 0) + step))
    reschedule(tx, step)
    # Stamps only rise, so after a far jump every new one would lie beyond what Grafana shows.
    if (get_meta(tx.db, "stamp") or 0) / 1000 > tx.time + _STAMP_AHEAD_SECONDS:
        set_meta(tx.db, "stamp", tx.time * 1000)


def _followed(tx: ReadTransaction) -> tuple[int, float]:
    number, total = json.loads(get_meta(tx.db, "jumps_followed") or "[0, 0]")
    return number, total
