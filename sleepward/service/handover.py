"""A device changes hands: now, at a time already past, or at one still to come."""

from collections.abc import Iterator
from datetime import datetime

from sleepward.notify.live_states import announce_no_state
from sleepward.service import alert_desk, device_watch
from sleepward.service.home import Change
from sleepward.service.routing import save_and_announce
from sleepward.service.scoring import score
from sleepward.service.take_back import take_back
from storage import devices
from storage.devices import Assignment, Device
from storage.subjects import Subject, subject_by_key
from stream_scoring.errors import ConflictError


def hand_over(change: Change, wearer: Subject, device: str, since: int) -> None:
    """Epochs from `since` on that are already stored move to the new wearer."""
    db, site = change.db, wearer.site
    for step in devices.assignments_of(db, site, device):
        _refuse_if_before(change, site, device, step, since)
    former_key = devices.wearer_of(db, site, device, since)
    if former_key == wearer.key:
        return
    if devices.get_device(db, site, device) is None:
        devices.save_device(db, Device(site, device))
    is_ahead = since > change.time
    devices.add_assignment(db, site, device, Assignment(since, wearer.key), is_ahead=is_ahead)
    if is_ahead:
        return
    former = subject_by_key(db, former_key) if former_key else None
    former = _take_effect(change, site, device, former)
    if former and (moved := take_back(change, former, since)):
        score(change, {wearer: moved})
        change.counts["epochs_stored"] -= len(moved)


def begin_planned(change: Change) -> None:
    for site, device, since in devices.begin_assignments(change.db, change.time):
        key = devices.wearer_of(change.db, site, device, since - 1)
        _take_effect(change, site, device, subject_by_key(change.db, key) if key else None)


def devices_held(change: Change, resident: Subject, since: int) -> Iterator[str]:
    """The devices that are the resident's at `since`, or became so after it."""
    for device in devices.devices_ever_assigned_to(change.db, resident.key):
        history = devices.assignments_of(change.db, resident.site, device)
        last = max(place for place, step in enumerate(history) if step.subject == resident.key)
        ending = history[last + 1 : last + 2]
        for step in ending:
            _refuse_if_before(change, resident.site, device, step, since)
        if not ending or ending[0].since > since:
            yield device


def unwatch(change: Change, subject: Subject) -> Subject:
    alert_desk.resolve_all(change, subject)
    announce_no_state(change, subject)
    return save_and_announce(change, subject._replace(watched=False))


def _take_effect(change: Change, site: str, device: str, former: Subject | None) -> Subject | None:
    if former and not former.enrolled:
        former = unwatch(change, former)
    elif former:
        # These were about a device that they no longer wear, so no data of its would end them.
        alert_desk.resolve_all(change, former, categories=("device", "live"))
        announce_no_state(change, former)
    device_watch.expect_afresh(change, site, device)
    return former


def _refuse_if_before(change: Change, site: str, device: str, step: Assignment, since: int) -> None:
    if since < step.since <= change.time:
        when = datetime.fromtimestamp(step.since, change.zone(site)).isoformat()
        raise ConflictError(f"device {device} changed hands at {when}; choose that time or later")
