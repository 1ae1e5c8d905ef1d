"""The alert for a resident who is left without a device. No silent device would tell of them."""

from sleepward.alerts import lifecycle
from sleepward.runtime.context import WriteTransaction
from storage.tables import devices
from storage.tables.alerts import latest_alert
from storage.tables.subjects import Subject
from stream_scoring.daily.records import Finding

NO_DEVICE = "no_device"
_MESSAGE = "Left without a device, so nothing is measured and no other alert can come. Assign one."


def check_has_device(tx: WriteTransaction, resident: Subject) -> None:
    if devices.device_of(tx.db, resident, tx.time):
        lifecycle.clear(tx, resident.site, resident.id, NO_DEVICE, tx.time)
    elif resident.enrolled and resident.is_monitored:
        last = latest_alert(tx.db, resident.site, resident.id, NO_DEVICE)
        # An alert is known by its time, and a script can lose a device twice in one second.
        at = max(tx.time, last.raised_at + 1 if last else 0)
        lifecycle.open_alert(
            tx, resident.site, resident, Finding(NO_DEVICE, "device", at, _MESSAGE)
        )
