"""Device alerts that need a clock: a silent device, a silent site, a low battery."""

from datetime import datetime

from ingest.messages.epochs import DeviceEpochs
from sleepward.alerts import lifecycle
from sleepward.alerts.live_states import announce_no_state
from sleepward.runtime.context import WriteTransaction
from storage.tables import devices
from storage.tables.devices import Device
from storage.tables.subjects import Subject, subject_by_key
from stream_scoring.daily.records import Finding

SILENT, SITE_SILENT, BATTERY_LOW = "device_silent", "site_silent", "battery_low"
# A battery's reading wavers, so it must rise this far before the alert ends.
_RECHARGED_PERCENT = 10
_ROWS_PER_SLICE = 2000


def note_data(tx: WriteTransaction, device: Device, data: DeviceEpochs) -> bool:
    """Update `device`, for the caller to save. Returns whether it has shown that it is alive.

    A device that sends only nulls is still silent, and one that sends history is not watched.
    """
    # Raw samples may not have completed an epoch.
    end = data.epochs[-1].time + data.epochs[-1].seconds if data.epochs else device.newest or 0
    is_recent = tx.now.age_of(end) <= lifecycle.NEWS_SECONDS
    device.heard_at = tx.time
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
    device.newest = last.time + last.seconds
    # While a watched device uploads a long backlog, it is alive, however old the epochs.
    if not is_recent and device.live_at is None:
        return False
    device.live_at = tx.now.uptime
    if device.silent:
        device.silent = False
        if wearer := _wearer(tx, device):
            lifecycle.clear(tx, device.site, wearer.id, SILENT, tx.time)
    return True


def note_living_sites(tx: WriteTransaction, sites: set[str]) -> None:
    for site in sorted(sites & devices.silent_sites(tx.db)):
        _end_site_silence(tx, site)


def reset_for_new_wearer(tx: WriteTransaction, site: str, device_id: str) -> None:
    """A device has a new wearer, who needs their own alerts about it."""
    device = devices.get_device(tx.db, site, device_id) or Device(site, device_id)
    device.silent = device.battery_low = False
    # From now on it is expected to send, even if it never has.
    device.live_at = tx.now.uptime
    devices.save_device(tx.db, device)
    if devices.is_site_silent(tx.db, site):
        limit = tx.settings.silent_minutes * 60
        if all(seconds < limit for seconds, *_ in _watched_devices(tx, site, limit)):
            _end_site_silence(tx, site)


def watch_silence(tx: WriteTransaction) -> bool:
    """Returns whether more sites wait, as when the network to all of them has failed."""
    limit, changed = tx.settings.silent_minutes * 60, tx.db.total_changes
    for site in devices.sites_with_quiet_devices(tx.db, tx.now.uptime - limit):
        if not devices.is_site_silent(tx.db, site):
            _watch_site(tx, site, limit)
        if tx.db.total_changes - changed > _ROWS_PER_SLICE:
            return True
    return False


def _watched_devices(
    tx: WriteTransaction, site: str, limit: float
) -> list[tuple[float, Device, Subject]]:
    """Those not yet found silent, with how long each has been quiet. Stops watching idle spares."""
    quiet_for: list[tuple[float, Device, Subject]] = []
    for device, key in devices.list_devices(tx.db, tx.time, site):
        if device.live_at is None or device.silent:
            continue
        wearer = subject_by_key(tx.db, key) if key else None
        if wearer and wearer.watched:
            quiet_for.append((tx.now.uptime - device.live_at, device, wearer))
        elif tx.now.uptime - device.live_at >= limit:
            device.live_at = None
            devices.save_device(tx.db, device)
    return quiet_for


def _watch_site(tx: WriteTransaction, site: str, limit: float) -> None:
    quiet_for = _watched_devices(tx, site, limit)
    overdue = [(device, wearer) for seconds, device, wearer in quiet_for if seconds >= limit]
    if len(quiet_for) > 1 and all(seconds >= limit / 2 for seconds, *_ in quiet_for):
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


def _end_site_silence(tx: WriteTransaction, site: str) -> None:
    devices.set_site_silent(tx.db, site, False)
    # The others get a full period in which to come back too.
    devices.restart_silence(tx.db, site, tx.now.uptime)
    lifecycle.clear(tx, site, None, SITE_SILENT, tx.time)


def _check_battery(tx: WriteTransaction, device: Device, percent: float) -> None:
    low = tx.settings.battery_low_percent
    is_low = percent < low + (_RECHARGED_PERCENT if device.battery_low else 0)
    if is_low == device.battery_low or not (wearer := _wearer(tx, device)):
        return
    device.battery_low = is_low
    if not is_low:
        lifecycle.clear(tx, device.site, wearer.id, BATTERY_LOW, tx.time)
    elif wearer.watched:
        message = f"The battery of device {device.id} is down to {percent:.0f}%. Charge it soon."
        _open(tx, device.site, wearer, BATTERY_LOW, message)


def _wearer(tx: WriteTransaction, device: Device) -> Subject | None:
    key = devices.wearer_of(tx.db, device.site, device.id, tx.time)
    return subject_by_key(tx.db, key) if key else None


def _open(tx: WriteTransaction, site: str, wearer: Subject | None, kind: str, message: str) -> None:
    lifecycle.open_alert(tx, site, wearer, Finding(kind, "device", tx.time, message))


def _since(tx: WriteTransaction, site: str, time: int | None) -> str:
    return f" since {datetime.fromtimestamp(time, tx.zone(site)):%H:%M on %-d %b}" if time else ""
