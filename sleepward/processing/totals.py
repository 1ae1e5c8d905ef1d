"""Turns the readings of a cumulative counter into counts.

An epoch's count is the reading at its end less the one at its start. So it does not depend on the
order of arrival, and an epoch that lacks either reading stays a hole.
"""

from ingest.messages.epochs import DeviceEpochs, Totals
from sleepward.processing.erased import without_erased
from sleepward.runtime.context import WriteTransaction
from storage.tables import counter_readings
from stream_scoring.epochs import Epoch

_JITTER = 1 / 6  # of an epoch, as the engine allows
_KEPT_SECONDS = 3600  # at least, and for as long as a hole is waited for
_DECIMALS = 6  # a difference of large floats has noise beyond these


def counts_from_totals(tx: WriteTransaction, data: DeviceEpochs, totals: Totals) -> DeviceEpochs:
    """Each of `data`'s epochs holds the reading at its end. Gives those that are now complete."""
    db, (site, device, *_), now = tx.db, data, tx.now.listening
    complete: dict[int, Epoch] = {}
    for reading in (each for kept in without_erased(tx, [data]) for each in kept.epochs):
        seconds, slack = reading.seconds, int(reading.seconds * _JITTER)
        before, same, after = (
            counter_readings.near(db, site, device, reading.time + step, seconds, slack)
            for step in (-seconds, 0, seconds)
        )
        if not same:
            counter_readings.add(db, site, device, reading, now)
        # Of two readings for one epoch the first stands; the engine counts the repeat or clash.
        for first, second in ((before, reading), (None if same else reading, after)):
            if first and second:
                count = _difference(first.count, second.count, totals)
                complete[second.time] = second._replace(count=count)
    kept_seconds = max(tx.settings.grace_seconds, _KEPT_SECONDS)
    counter_readings.delete_arrived_before(db, site, device, now - kept_seconds)
    return data._replace(epochs=[complete[time] for time in sorted(complete)])


def _difference(first: float | None, second: float | None, totals: Totals) -> float | None:
    """None after a reset, since what was counted before it is unknown."""
    if first is None or second is None:
        return None
    count = second - first
    if count < 0 and totals.wraps_at:
        count += totals.wraps_at
    is_possible = 0 <= count <= (totals.max_count or count)
    return round(count, _DECIMALS) if is_possible else None
