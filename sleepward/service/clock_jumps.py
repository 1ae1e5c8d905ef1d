"""After the wall clock has jumped, puts right the times that were worked out from it."""

import json
from dataclasses import replace

from sleepward.notify.notices import reschedule
from sleepward.service.home import Change, View
from storage.alerts import save_alert, snoozes_ended
from storage.epochs import END_OF_TIME
from storage.journal import get_meta, set_meta

_STAMP_AHEAD_SECONDS = 86_400


def is_pending(view: View) -> bool:
    """There has been a jump, and the journal's deadlines are still by the clock before it."""
    return bool(view.now.jumps.number) and view.now.jumps.number > _followed(view)[0]


def follow(change: Change) -> None:
    """Call it before a deadline is set or compared. It does each jump's work once."""
    if not is_pending(change):
        return
    jumps = change.now.jumps
    step = round(jumps.total - _followed(change)[1])
    set_meta(change.db, "jumps_followed", json.dumps([jumps.number, jumps.total]))
    for alert in snoozes_ended(change.db, END_OF_TIME):
        save_alert(change.db, replace(alert, snoozed_until=(alert.snoozed_until or 0) + step))
    reschedule(change, step)
    # Stamps only rise, so after a far jump every new one would lie beyond what Grafana shows.
    if (get_meta(change.db, "stamp") or 0) / 1000 > change.time + _STAMP_AHEAD_SECONDS:
        set_meta(change.db, "stamp", change.time * 1000)


def _followed(view: View) -> tuple[int, float]:
    number, total = json.loads(get_meta(view.db, "jumps_followed") or "[0, 0]")
    return number, total
