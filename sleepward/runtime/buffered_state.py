"""Tells InfluxDB how long the newest state stands, if a device reports only at long intervals."""

from sleepward.runtime.context import ReadTransaction
from storage.influx.schema import Point, buffered_state_point
from storage.tables import devices
from storage.tables.progress import Progress
from storage.tables.subjects import Subject

# Grafana's own allowance covers a device that reports this often.
_LIVE_REPORT_SECONDS = 600


def buffered_state_points(tx: ReadTransaction, subject: Subject, progress: Progress) -> list[Point]:
    """One point until the next report is due, and otherwise none."""
    worn = devices.device_of(tx.db, subject, tx.time)
    device = devices.get_device(tx.db, subject.site, worn) if worn else None
    if device is None or device.report_seconds <= _LIVE_REPORT_SECONDS:
        return []
    due = progress.newest + device.report_seconds
    return [buffered_state_point(subject, progress, due)] if due > tx.time else []
