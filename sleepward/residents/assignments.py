"""Devices change hands: now, at a time already past, or at one still to come."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator
from datetime import datetime
from itertools import groupby, pairwise
from operator import attrgetter

from sleepward.alerts import device_health, lifecycle
from sleepward.alerts.live_states import announce_no_state
from sleepward.alerts.no_device import check_has_device
from sleepward.processing.subjects import save_and_announce, spare_subject
from sleepward.residents.epoch_moves import MAX_MOVED_DAYS, Move, move_epochs, note_device_changes
from sleepward.runtime.context import WriteTransaction
from storage.tables import devices
from storage.tables.devices import Assignment, Device
from storage.tables.epochs import END_OF_TIME
from storage.tables.subjects import Subject, subject_by_key
from stream_scoring.daily.spans import Span
from stream_scoring.errors import ConflictError

Timeline = list[Assignment]
_NOBODY = -1  # in place of the key of a spare subject, which is made only if it is needed


class Reassignment:
    """Changes to who wore a site's devices, which `apply` then makes as one.

    So nobody in a swap is without a device on the way, and each record is scored again only once.
    """

    def __init__(self, tx: WriteTransaction, site: str) -> None:
        begin_planned(tx)
        self._tx, self._site = tx, site
        self._timelines: dict[str, Timeline] = {}

    def give(self, device: str, resident: Subject, span: Span) -> None:
        """During `span` the resident wears this device, and no other."""
        self._drop_plans(span, device, resident)
        self.take_from(resident, span, but=device)
        self._set(device, resident.key, span)

    def free(self, device: str, span: Span) -> None:
        self._drop_plans(span, device, None)
        self._set(device, _NOBODY, span)

    def take_from(self, resident: Subject, span: Span, but: str | None = None) -> None:
        self._drop_plans(span, None, resident)
        ever = devices.devices_ever_assigned_to(self._tx.db, resident.key)
        for device in sorted({*ever, *self._timelines} - {but or ""}):
            for wearer, held in list(_spans(self._timeline(device), span)):
                if wearer == resident.key:
                    self._refuse_if_old(device, held.start, span)
                    self._set(device, _NOBODY, held)

    def apply(self) -> list[Move]:
        tx, site = self._tx, self._site
        moves: list[Move] = []
        changed_now: dict[str, int | None] = {}  # the former wearer of each
        for device, wanted in self._timelines.items():
            timeline = self._with_spare(device, wanted)
            before = devices.assignments_of(tx.db, site, device)
            if devices.get_device(tx.db, site, device) is None:
                devices.save_device(tx.db, Device(site, device))
            devices.replace_assignments(tx.db, site, device, timeline, tx.time)
            moves += _differences(device, before, timeline)
            if (former := _wearer(before, tx.time)) != _wearer(timeline, tx.time):
                changed_now[device] = former
        _take_effect(tx, site, changed_now)
        move_epochs(tx, [move for move in moves if move.since <= tx.time])
        return moves

    def _timeline(self, device: str) -> Timeline:
        if device in self._timelines:
            return self._timelines[device]
        return devices.assignments_of(self._tx.db, self._site, device)

    def _with_spare(self, device: str, timeline: Timeline) -> Timeline:
        if any(step.subject == _NOBODY for step in timeline):
            spare = spare_subject(self._tx, self._site, device)
            if spare.watched and _wearer(timeline, self._tx.time) != spare.key:
                unwatch(self._tx, spare)
            timeline = [
                step._replace(subject=spare.key) if step.subject == _NOBODY else step
                for step in timeline
            ]
        return [next(same) for _, same in groupby(timeline, attrgetter("subject"))]

    def _drop_plans(self, span: Span, device: str | None, resident: Subject | None) -> None:
        if span.end == END_OF_TIME:
            key = resident.key if resident else None
            devices.cancel_plans(self._tx.db, self._site, device, key, span.start)

    def _set(self, device: str, wearer: int, span: Span) -> None:
        steps = self._timeline(device)
        for step in steps:
            self._refuse_if_old(device, step.since, span)
        later = [step for step in steps if step.since > span.end]
        if span.end < END_OF_TIME:
            later.insert(0, Assignment(span.end, _wearer(steps, span.end) or _NOBODY))
        earlier = [step for step in steps if step.since < span.start]
        self._timelines[device] = [*earlier, Assignment(span.start, wearer), *later]

    def _refuse_if_old(self, device: str, changed_at: int, span: Span) -> None:
        if span.start < changed_at < min(span.end, self._tx.time - MAX_MOVED_DAYS * 86_400):
            when = datetime.fromtimestamp(changed_at, self._tx.zone(self._site)).isoformat()
            raise ConflictError(
                f"device {device} changed hands at {when}, more than {MAX_MOVED_DAYS} days ago;"
                " choose that time or later"
            )


def begin_planned(tx: WriteTransaction) -> None:
    for site, device, since in devices.begin_assignments(tx.db, tx.time):
        _take_effect(tx, site, {device: devices.wearer_of(tx.db, site, device, since - 1)})
        if wearer := devices.wearer_of(tx.db, site, device, since):
            note_device_changes(tx, subject_by_key(tx.db, wearer), since)


def unwatch(tx: WriteTransaction, subject: Subject) -> Subject:
    lifecycle.resolve_all(tx, subject)
    announce_no_state(tx, subject)
    return save_and_announce(tx, subject._replace(watched=False))


def _take_effect(tx: WriteTransaction, site: str, former_wearers: dict[str, int | None]) -> None:
    concerned = set(former_wearers.values())
    for device, key in former_wearers.items():
        former = subject_by_key(tx.db, key) if key else None
        if former and not former.enrolled:
            unwatch(tx, former)
        elif former:
            # These were about a device that they no longer wear, so no data of its would end them.
            lifecycle.resolve_all(tx, former, categories=("device", "live"))
            announce_no_state(tx, former)
        device_health.reset_for_new_wearer(tx, site, device)
        concerned.add(devices.wearer_of(tx.db, site, device, tx.time))
    for key in sorted(filter(None, concerned)):
        check_has_device(tx, subject_by_key(tx.db, key))


def _wearer(timeline: Timeline, time: int) -> int | None:
    place = bisect_right(timeline, time, key=attrgetter("since"))
    return timeline[place - 1].subject if place else None


def _pieces(times: Iterable[int], within: Span) -> Iterator[Span]:
    edges = {time for time in times if within.start < time < within.end}
    return (Span(*pair) for pair in pairwise(sorted({*edges, *within})))


def _spans(timeline: Timeline, within: Span) -> Iterator[tuple[int | None, Span]]:
    for piece in _pieces((step.since for step in timeline), within):
        yield _wearer(timeline, piece.start), piece


def _differences(device: str, before: Timeline, after: Timeline) -> Iterator[Move]:
    for piece in _pieces((step.since for step in before + after), Span(0, END_OF_TIME)):
        former, wearer = _wearer(before, piece.start), _wearer(after, piece.start)
        if wearer and wearer != former:
            yield Move(device, *piece, former, wearer)
