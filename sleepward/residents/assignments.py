"""A device changes hands: now, at a time already past, or at one still to come."""

from collections.abc import Iterator
from datetime import datetime

from sleepward.alerts import device_health, lifecycle
from sleepward.alerts.live_states import announce_no_state
from sleepward.processing.processor import score_and_store
from sleepward.processing.subjects import save_and_announce
from sleepward.residents.retraction import retract
from sleepward.runtime.context import WriteTransaction
from storage.tables import devices
from storage.tables.devices import Assignment, Device
from storage.tables.subjects import Subject, subject_by_key
from stream_scoring.errors import ConflictError


def hand_over(tx: WriteTransaction, wearer: Subject, device: str, since: int) -> None:
    """Epochs from `since` on that are already stored move to the new wearer."""
    db, site = tx.db, wearer.site
    for step in devices.assignments_of(db, site, device):
        _refuse_if_before(tx, site, device, step, since)
    former_key = devices.wearer_of(db, site, device, since)
    if former_key == wearer.key:
        return
    if devices.get_device(db, site, device) is None:
        devices.save_device(db, Device(site, device))
    is_ahead = since > tx.time
    devices.add_assignment(db, site, device, Assignment(since, wearer.key), is_ahead=is_ahead)
    if is_ahead:
        return
    former = subject_by_key(db, former_key) if former_key else None
    former = _take_effect(tx, site, device, former)
    if former and (moved := retract(tx, former, since)):
        score_and_store(tx, {wearer: moved})
        tx.counts["epochs_stored"] -= len(moved)


def begin_planned(tx: WriteTransaction) -> None:
    for site, device, since in devices.begin_assignments(tx.db, tx.time):
        key = devices.wearer_of(tx.db, site, device, since - 1)
        _take_effect(tx, site, device, subject_by_key(tx.db, key) if key else None)


def devices_held(tx: WriteTransaction, resident: Subject, since: int) -> Iterator[str]:
    """The devices that are the resident's at `since`, or became so after it."""
    for device in devices.devices_ever_assigned_to(tx.db, resident.key):
        history = devices.assignments_of(tx.db, resident.site, device)
        last = max(place for place, step in enumerate(history) if step.subject == resident.key)
        ending = history[last + 1 : last + 2]
        for step in ending:
            _refuse_if_before(tx, resident.site, device, step, since)
        if not ending or ending[0].since > since:
            yield device


def unwatch(tx: WriteTransaction, subject: Subject) -> Subject:
    lifecycle.resolve_all(tx, subject)
    announce_no_state(tx, subject)
    return save_and_announce(tx, subject._replace(watched=False))


def _take_effect(
    tx: WriteTransaction, site: str, device: str, former: Subject | None
) -> Subject | None:
    if former and not former.enrolled:
        former = unwatch(tx, former)
    elif former:
        # These were about a device that they no longer wear, so no data of its would end them.
        lifecycle.resolve_all(tx, former, categories=("device", "live"))
        announce_no_state(tx, former)
    device_health.reset_for_new_wearer(tx, site, device)
    return former


def _refuse_if_before(
    tx: WriteTransaction, site: str, device: str, step: Assignment, since: int
) -> None:
    if since < step.since <= tx.time:
        when = datetime.fromtimestamp(step.since, tx.zone(site)).isoformat()
        raise ConflictError(f"device {device} changed hands at {when}; choose that time or later")
