"""Whose epochs a device's are."""

from bisect import bisect_right
from collections.abc import Iterator
from itertools import groupby

from ingest.messages import checked_id
from sleepward.service.home import Change, View
from storage.devices import (
    Assignment,
    Known,
    add_assignment,
    assignments_of,
    devices_ever_assigned_to,
)
from storage.influx_schema import subject_point
from storage.subjects import (
    Subject,
    add_subject,
    find_subject,
    get_subject,
    list_sites,
    save_subject,
    subject_by_key,
)
from stream_scoring.epochs import Epoch
from stream_scoring.errors import NotFoundError


def route(
    change: Change, known: Known, epochs: list[Epoch]
) -> Iterator[tuple[Subject, list[Epoch]]]:
    """Each epoch goes to whoever wore the device when it began, however late it arrives."""
    if known.last_wearer and known.since <= epochs[0].time:
        yield known.last_wearer, epochs
        return
    site, device = known.device.site, known.device.id
    assignments = assignments_of(change.db, site, device)
    if _wearer(assignments, epochs[0].time) is None:
        assignments.insert(0, _stand_for_itself(change, site, device, is_taken=bool(assignments)))
    for key, theirs in groupby(epochs, lambda epoch: _wearer(assignments, epoch.time)):
        assert key is not None
        yield subject_by_key(change.db, key), list(theirs)


def _stand_for_itself(change: Change, site: str, device: str, *, is_taken: bool) -> Assignment:
    """Until it is assigned, a device is the subject with its id, unless that is someone else."""
    subject = subject_called(change, site, device)
    if subject.discharged_at or set(devices_ever_assigned_to(change.db, subject.key)) - {device}:
        subject = spare_subject(change, site, device)
    if is_taken and not subject.enrolled:
        subject = save_and_announce(change, subject._replace(watched=False))
    add_assignment(change.db, site, device, assignment := Assignment(0, subject.key))
    return assignment


def spare_subject(change: Change, site: str, device: str) -> Subject:
    """Where the epochs of a device go while no resident wears it."""
    spare, number = subject_called(change, site, device), 0
    while spare.enrolled:
        number += 1
        spare = subject_called(change, site, f"{device[:50]}-spare{number}")
    return spare


def save_and_announce(change: Change, subject: Subject) -> Subject:
    save_subject(change.db, subject)
    change.to_influx([subject_point(subject, change.stamp())])
    return subject


def place_of(view: View, name: str) -> tuple[str, str]:
    """The site and the id that `ID` or `SITE/ID` means. The subject need not exist yet."""
    try:
        subject = find_subject(view.db, name)
    except NotFoundError:
        site, _, subject_id = name.rpartition("/")
        sites = [site] if site else list_sites(view.db) or list(view.settings.sites) or ["default"]
        if len(sites) > 1:
            raise NotFoundError(f"there is no subject {name!r}; add one as SITE/ID") from None
        return checked_id(sites[0], "site"), checked_id(subject_id, "subject")
    return subject.site, subject.id


def subject_called(change: Change, site: str, subject_id: str) -> Subject:
    """The subject with this id, made if need be."""
    subject = get_subject(change.db, site, subject_id)
    if subject is None:
        subject = add_subject(change.db, site, subject_id)
        change.to_influx([subject_point(subject, change.stamp())])
    return subject


def _wearer(assignments: list[Assignment], time: int) -> int | None:
    place = bisect_right(assignments, time, key=lambda assignment: assignment.since)
    return assignments[place - 1].subject if place else None
