"""Whose epochs a device's are."""

from bisect import bisect_right
from collections.abc import Iterator
from itertools import groupby

from ingest.messages.epochs import checked_id
from sleepward.runtime.context import ReadTransaction, WriteTransaction
from storage.influx.schema import subject_point
from storage.tables.devices import (
    Assignment,
    Known,
    add_assignment,
    assignments_of,
    devices_ever_assigned_to,
)
from storage.tables.subjects import (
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
    tx: WriteTransaction, known: Known, epochs: list[Epoch]
) -> Iterator[tuple[Subject, list[Epoch]]]:
    """Each epoch goes to whoever wore the device when it began, however late it arrives."""
    if known.last_wearer and known.since <= epochs[0].time:
        yield known.last_wearer, epochs
        return
    site, device = known.device.site, known.device.id
    assignments = assignments_of(tx.db, site, device)
    if _wearer(assignments, epochs[0].time) is None:
        assignments.insert(0, _stand_for_itself(tx, site, device, is_taken=bool(assignments)))
    for key, theirs in groupby(epochs, lambda epoch: _wearer(assignments, epoch.time)):
        assert key is not None
        yield subject_by_key(tx.db, key), list(theirs)


def _stand_for_itself(
    tx: WriteTransaction, site: str, device: str, *, is_taken: bool
) -> Assignment:
    """Until it is assigned, a device is the subject with its id, unless that is someone else."""
    subject = subject_called(tx, site, device)
    if subject.discharged_at or set(devices_ever_assigned_to(tx.db, subject.key)) - {device}:
        subject = spare_subject(tx, site, device)
    if is_taken and not subject.enrolled:
        subject = save_and_announce(tx, subject._replace(watched=False))
    add_assignment(tx.db, site, device, assignment := Assignment(0, subject.key))
    return assignment


def spare_subject(tx: WriteTransaction, site: str, device: str) -> Subject:
    """Where the epochs of a device go while no resident wears it."""
    spare, number = subject_called(tx, site, device), 0
    while spare.enrolled:
        number += 1
        spare = subject_called(tx, site, f"{device[:50]}-spare{number}")
    return spare


def save_and_announce(tx: WriteTransaction, subject: Subject) -> Subject:
    save_subject(tx.db, subject)
    tx.to_influx([subject_point(subject, tx.stamp())])
    return subject


def place_of(tx: ReadTransaction, name: str) -> tuple[str, str]:
    """The site and the id that `ID` or `SITE/ID` means. The subject need not exist yet."""
    try:
        subject = find_subject(tx.db, name)
    except NotFoundError:
        site, _, subject_id = name.rpartition("/")
        sites = [site] if site else list_sites(tx.db) or list(tx.settings.sites) or ["default"]
        if len(sites) > 1:
            raise NotFoundError(f"there is no subject {name!r}; add one as SITE/ID") from None
        return checked_id(sites[0], "site"), checked_id(subject_id, "subject")
    return subject.site, subject.id


def subject_called(tx: WriteTransaction, site: str, subject_id: str) -> Subject:
    """The subject with this id, made if need be."""
    subject = get_subject(tx.db, site, subject_id)
    if subject is None:
        subject = add_subject(tx.db, site, subject_id)
        tx.to_influx([subject_point(subject, tx.stamp())])
    return subject


def _wearer(assignments: list[Assignment], time: int) -> int | None:
    place = bisect_right(assignments, time, key=lambda assignment: assignment.since)
    return assignments[place - 1].subject if place else None
