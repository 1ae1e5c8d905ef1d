"""Whose epochs a device's are."""

from bisect import bisect_right
from collections.abc import Iterator
from itertools import groupby

from sleepward.service.home import Change
from storage.devices import Assignment, assignments_of
from storage.influx_schema import subject_point
from storage.subjects import Subject, add_subject, get_subject, subject_by_key
from stream_scoring.epochs import Epoch


def route(
    change: Change, site: str, device: str, epochs: list[Epoch]
) -> Iterator[tuple[Subject, list[Epoch]]]:
    """Each epoch goes to whoever wore the device when it began, however late it arrives."""
    assignments = assignments_of(change.db, site, device)
    if not assignments:
        yield subject_called(change, site, device), epochs
        return
    for key, theirs in groupby(epochs, lambda epoch: _wearer(assignments, epoch.time)):
        subject = subject_by_key(change.db, key) if key else subject_called(change, site, device)
        yield subject, list(theirs)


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
