"""Watches devices: a silent one, a silent site, a low battery, and how often each reports."""

from datetime import datetime

from ingest.messages.epochs import DeviceEpochs
from ingest.messages.fields import ClockError
from sleepward.alerts import lifecycle
from sleepward.alerts.device_clocks import current_wearer, note_lag, note_rejected_time
from sleepward.alerts.live_states import announce_no_state
from sleepward.runtime.context import WriteTransaction
from storage.tables import devices
from storage.tables.devices import Device
from storage.tables.subjects import Subject, subject_by_key
from stream_scoring.daily.records import Finding, Severity

SILENT, SITE_SILENT, BATTERY_LOW = "device_silent", "site_silent", "battery_low"
# A battery's reading wavers, so it must rise this far before the alert ends.
_RECHARGED_PERCENT = 10
_ROWS_PER_SLICE = 2000
_GAPS_KEPT = 3
_SAME_REPORT_SECONDS = 30  # messages closer together than this are one report
_LONGEST_GAP_SECONDS, _LONGEST_BATCH_SECONDS = 12 * 3600, 2 * 3600
_LONGEST_HOLE_SECONDS = 600
# A device is silent once a report is this late, as a share of its interval and in seconds.
_LATE_SHARE, _LATE_SECONDS = 0.25, 900


def note_data(tx: WriteTransaction, device: Device, data: DeviceEpochs) -> bool:
    """Update `device`, for the caller to save. Returns whether it has shown that it is alive.

    A device that sends only nulls is still silent, and one that sends history is not watched.
    """
    # Raw samples may not have completed an epoch.
    end = data.epochs[-1].time + data.epochs[-1].seconds if data.epochs else device.newest or 0
    if data.epochs:
        note_lag(tx, device, end)
    is_recent = tx.now.age_of(end) - (device.clock_error or 0) <= lifecycle.NEWS_SECONDS
    since_heard, device.heard_at = tx.time - (device.heard_at or tx.time), tx.time
    if data.battery is not None and end >= (device.newest or 0):
        device.battery = data.battery
        if is_recent:
            _check_battery(tx, device, data.battery)
    for last in reversed(data.epochs):
        if last.count is not None or last.off_wrist:
            break
    else:
        return False
    if last.time + last.seconds <= (device.newest or 0):
        return False
    if is_recent and device.newest:
        _learn_interval(device, data, device.newest, since_heard)
    device.newest = last.time + last.seconds
    # While a watched device uploads a long backlog, it is alive, however old the epochs.
    if not is_recent and device.live_at is None:
        return False
    _note_alive(tx, device)
    return True


def note_clock_error(tx: WriteTransaction, device: Device, error: ClockError) -> None:
    """A device whose messages are rejected for their time is not silent: say what is wrong."""
    if note_rejected_time(tx, device, error):
        device.heard_at = tx.time
        _note_alive(tx, device)
        devices.save_device(tx.db, device)
        note_living_sites(tx, {device.site})


def _learn_interval(device: Device, data: DeviceEpochs, before: int, since_heard: int) -> None:
    """Only from a report that carries on where the last one ended, as a buffering device's does."""
    first, last = data.epochs[0], data.epochs[-1]
    covered = last.time + last.seconds - before
    if since_heard >= _SAME_REPORT_SECONDS:
        gap = since_heard
    elif len(data.epochs) > 1 and covered <= _LONGEST_BATCH_SECONDS:
        gap = covered  # its reports were queued somewhere, and have come all at once
    else:
        return
    if first.time - before <= _LONGEST_HOLE_SECONDS and gap <= _LONGEST_GAP_SECONDS:
        gaps = [*device.report_gaps.split(), str(max(1, round(gap / 60)))]
        device.report_gaps = " ".join(gaps[-_GAPS_KEPT:])


def _note_alive(tx: WriteTransaction, device: Device) -> None:
    device.live_at = tx.now.uptime
    if device.silent:
        device.silent = False
        if wearer := current_wearer(tx, device):
            lifecycle.clear(tx, device.site, wearer.id, SILENT, tx.time)


def note_living_sites(tx: WriteTransaction, sites: set[str]) -> None:
    for site in sorted(sites & devices.silent_sites(tx.db)):
        _end_site_silence(tx, site)


def reset_for_new_wearer(tx: WriteTransaction, site: str, device_id: str) -> None:
    """A device has a new wearer, who needs their own alerts about it."""
    device = devices.get_device(tx.db, site, device_id) or Device(site, device_id)
    device.silent, device.battery_low, device.clock_error = False, False, None
    # From now on it is expected to send, even if it never has.
    device.live_at = tx.now.uptime
    devices.save_device(tx.db, device)
    is_site_silent = devices.is_site_silent(tx.db, site)
    if is_site_silent and all(silence < 1 for silence, *_ in _watched_devices(tx, site)):
        _end_site_silence(tx, site)


def watch_silence(tx: WriteTransaction) -> bool:
    """Returns whether more sites wait, as when the network to all of them has failed."""
    limit, changed = tx.settings.silent_minutes * 60, tx.db.total_changes
    for site in devices.sites_with_quiet_devices(tx.db, tx.now.uptime - limit):
        if not devices.is_site_silent(tx.db, site):
            _watch_site(tx, site)
        if tx.db.total_changes - changed > _ROWS_PER_SLICE:
            return True
    return False


def _watched_devices(tx: WriteTransaction, site: str) -> list[tuple[float, Device, Subject]]:
    """Those not yet found silent, each with its silence as a share of what it is allowed.

    Stops watching idle spares.
    """
    quiet_for: list[tuple[float, Device, Subject]] = []
    for device, key in devices.list_devices(tx.db, tx.time, site):
        if device.live_at is None or device.silent:
            continue
        silence = (tx.now.uptime - device.live_at) / _allowed_silence(tx, device)
        wearer = subject_by_key(tx.db, key) if key else None
        if wearer and wearer.is_monitored:
            quiet_for.append((silence, device, wearer))
        elif silence >= 1:
            device.live_at = None
            devices.save_device(tx.db, device)
    return quiet_for


def _allowed_silence(tx: WriteTransaction, device: Device) -> float:
    limit, interval = tx.settings.silent_minutes * 60, device.report_seconds
    if interval <= _LONGEST_HOLE_SECONDS:
        return limit
    return max(limit, interval * (1 + _LATE_SHARE) + _LATE_SECONDS)


def _watch_site(tx: WriteTransaction, site: str) -> None:
    quiet_for = _watched_devices(tx, site)
    overdue = [(device, wearer) for silence, device, wearer in quiet_for if silence >= 1]
    if len(quiet_for) > 1 and all(_may_share_a_fault(tx, *each[:2]) for each in quiet_for):
        if len(overdue) < len(quiet_for):
            return  # a failed site's devices cross the limit one by one: see whether they all do
        since = _since(tx, site, max(device.newest or 0 for _, device, _ in quiet_for))
        message = (
            f"No data from any of this site's {len(quiet_for)} devices{since}."
            " Check the network and the gateway."
        )
        _open(tx, site, None, SITE_SILENT, message)
        devices.set_site_silent(tx.db, site, True)
        for _, _, wearer in quiet_for:
            announce_no_state(tx, wearer)
        return
    for device, wearer in overdue:
        message = (
            f"No data from device {device.id}{_since(tx, site, device.newest)}."
            " Check that it is charged and in range."
        )
        _open(tx, site, wearer, SILENT, message)
        announce_no_state(tx, wearer)
        device.silent = True
        devices.save_device(tx.db, device)


def _may_share_a_fault(tx: WriteTransaction, silence: float, device: Device) -> bool:
    """Whether it has missed a report, and will soon count as silent."""
    return silence >= 0.5 and silence * _allowed_silence(tx, device) > device.report_seconds


def _end_site_silence(tx: WriteTransaction, site: str) -> None:
    devices.set_site_silent(tx.db, site, False)
    # The others get a full period in which to come back too.
    devices.restart_silence(tx.db, site, tx.now.uptime)
    lifecycle.clear(tx, site, None, SITE_SILENT, tx.time)


def _check_battery(tx: WriteTransaction, device: Device, percent: float) -> None:
    low = tx.settings.battery_low_percent
    is_low = percent < low + (_RECHARGED_PERCENT if device.battery_low else 0)
    if is_low == device.battery_low or not (wearer := current_wearer(tx, device)):
        return
    device.battery_low = is_low
    if not is_low:
        lifecycle.clear(tx, device.site, wearer.id, BATTERY_LOW, tx.time)
    elif wearer.is_monitored:
        message = f"The battery of device {device.id} is down to {percent:.0f}%. Charge it soon."
        _open(tx, device.site, wearer, BATTERY_LOW, message)


def _open(tx: WriteTransaction, site: str, wearer: Subject | None, kind: str, message: str) -> None:
    severity: Severity = "warning" if wearer else "urgent"
    lifecycle.open_alert(tx, site, wearer, Finding(kind, "device", tx.time, message, severity))


def _since(tx: WriteTransaction, site: str, time: int | None) -> str:
    return f" since {datetime.fromtimestamp(time, tx.zone(site)):%H:%M on %-d %b}" if time else ""
