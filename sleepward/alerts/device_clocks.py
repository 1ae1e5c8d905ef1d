"""Finds a device whose clock is wrong, and says how it is wrong.

A clock that is fast, unset or in milliseconds has its messages rejected. A slow one is accepted,
and looks like a backlog, except that a backlog catches up and a slow clock's lag stays the same.
"""

from ingest.messages.fields import EARLIEST_TIME, ClockError
from sleepward.alerts import lifecycle
from sleepward.alerts.live_states import LIVE_SECONDS, announce_no_state
from sleepward.runtime.context import WriteTransaction
from storage.tables.devices import Device, wearer_of
from storage.tables.subjects import Subject, subject_by_key
from stream_scoring.daily.clock import say_duration
from stream_scoring.daily.records import Finding

WRONG_CLOCK = "device_clock"
# The least lag of each window is compared with that of the window before.
_WINDOW_SECONDS, _SAME_LAG_SECONDS, _SAME_LAG_SHARE = 150, 30, 0.05
# One bad message from a device that has just sent a good one is only a dead letter.
_STRAY_SECONDS = 90


def note_lag(tx: WriteTransaction, device: Device, end: int) -> None:
    """`end` is that of a valid message's last epoch. Updates `device`, for the caller to save."""
    lag, uptime = round(tx.now.age_of(end)), tx.now.uptime
    if lag < LIVE_SECONDS:
        if device.clock_error is not None:
            _end_alert(tx, device)
        device.lag_since = device.least_lag = device.least_lag_before = None
        return
    if device.lag_since is not None and device.least_lag is not None:
        if 0 <= (passed := uptime - device.lag_since) < _WINDOW_SECONDS:
            device.least_lag = min(device.least_lag, lag)
            return
        before, tolerance = device.least_lag_before, _SAME_LAG_SECONDS + _SAME_LAG_SHARE * passed
        if before is not None and abs(device.least_lag - before) <= tolerance:
            _note_slow(tx, device, device.least_lag)
        device.least_lag_before = device.least_lag
    device.lag_since, device.least_lag = uptime, lag


def note_rejected_time(tx: WriteTransaction, device: Device, error: ClockError) -> bool:
    """Updates `device`, for the caller to save. Returns whether its clock counts as wrong."""
    is_stray = device.live_at is not None and tx.now.uptime - device.live_at < _STRAY_SECONDS
    if device.clock_error is None and is_stray and device.newest:
        return False
    if device.clock_error is None or device.clock_error > 0:
        _open_alert(tx, device, f"{_rejection_cause(tx, device, error)} Its readings are refused.")
    device.clock_error = 0
    return True


def _rejection_cause(tx: WriteTransaction, device: Device, error: ClockError) -> str:
    if error.time < EARLIEST_TIME:
        return f"The clock of device {device.id} is not set."
    if error.time >= EARLIEST_TIME * 1000:
        is_millis = error.time < EARLIEST_TIME * 10**6
        unit = "milliseconds" if is_millis else "micro- or nanoseconds"
        return f"Device {device.id} gives its times in {unit}, where seconds are expected."
    return f"The clock of device {device.id} is about {_say(error.time - tx.now.wall)} fast."


def _note_slow(tx: WriteTransaction, device: Device, lag: int) -> None:
    if not device.clock_error:
        _open_alert(
            tx,
            device,
            f"The clock of device {device.id} is about {_say(lag)} slow, or its data is delayed"
            " that long on the way. Its readings are stored, but at the wrong times.",
        )
    device.clock_error = lag


def _open_alert(tx: WriteTransaction, device: Device, cause: str) -> None:
    if device.clock_error is not None:  # it is now wrong in another way
        _end_alert(tx, device)
    if (wearer := current_wearer(tx, device)) and wearer.is_monitored:
        message = f"{cause} Have the time and time zone of the device, or its gateway, set right."
        finding = Finding(WRONG_CLOCK, "device", tx.time, message)
        lifecycle.open_alert(tx, device.site, wearer, finding)
        announce_no_state(tx, wearer)


def _end_alert(tx: WriteTransaction, device: Device) -> None:
    device.clock_error = None
    if wearer := current_wearer(tx, device):
        lifecycle.clear(tx, device.site, wearer.id, WRONG_CLOCK, tx.time)


def current_wearer(tx: WriteTransaction, device: Device) -> Subject | None:
    key = wearer_of(tx.db, device.site, device.id, tx.time)
    return subject_by_key(tx.db, key) if key else None


def _say(seconds: float) -> str:
    if seconds > 2 * 86_400:
        return f"{seconds / 86_400:,.0f} days"
    return say_duration(5 * round(seconds / 300))
