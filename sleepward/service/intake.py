"""From a batch of messages to a commit. The consumer acknowledges the batch when this returns."""

import logging
import sqlite3
import traceback
from collections import defaultdict
from collections.abc import Callable

from ingest.consumer import Delivery
from ingest.messages import WHOLE, FutureError, Piece, Report, parse_message
from ingest.raw_messages import RawReport, is_raw, parse_raw_message
from sleepward.care.erased import without_erased
from sleepward.service.device_watch import note_living_sites, note_report
from sleepward.service.home import Change, Home
from sleepward.service.raw_intake import take_samples
from sleepward.service.routing import route
from sleepward.service.scoring import score
from storage import devices, held
from storage.dead_letters import add_dead_letter
from storage.devices import Device, Known
from storage.erasures import end_of_erased_spans
from storage.subjects import Subject
from stream_scoring.epochs import Epoch
from stream_scoring.errors import InputError

logger = logging.getLogger(__name__)

_HELD_PER_TURN = 20

Gate = Callable[[Change, list[Delivery]], list[Delivery]]


class Intake:
    """The messages of one transaction: validate each, then route and score them together."""

    def __init__(self, change: Change) -> None:
        self._change = change
        self._erased_until = end_of_erased_spans(change.db) or 0
        self._known: dict[tuple[str, str], Known] = {}
        self._room: int | None = None  # for new devices
        self._arrivals: defaultdict[Subject, list[Epoch]] = defaultdict(list)
        self._living_sites: set[str] = set()

    def add_message(
        self, topic: str, payload: bytes, received_at: float, piece: Piece = WHOLE
    ) -> bool:
        """Whether it was accepted."""
        change = self._change
        try:
            report: Report | RawReport = (
                parse_raw_message(topic, payload, received_at)
                if is_raw(topic)
                else parse_message(topic, payload, received_at, piece)
            )
            if isinstance(report, RawReport):
                self._device(report.site, report.device)  # before any sample is stored
                report = take_samples(change, report)
            self.add_report(report)
        except InputError as error:
            may_be_ours = isinstance(error, FutureError) and change.now.doubtful
            if not (may_be_ours and held.hold(change.db, topic, payload)):
                reject(change, topic, payload, str(error))
            return False
        change.counts["messages_accepted"] += piece.number + 1 == piece.of
        return True

    def add_report(self, report: Report) -> None:
        if report.epochs and report.epochs[0].time < self._erased_until:
            if not (kept := without_erased(self._change, [report])):
                return
            (report,) = kept
        known = self._device(report.site, report.device)
        if report.epochs:
            for subject, epochs in route(self._change, known, report.epochs):
                self._arrivals[subject] += epochs
        if note_report(self._change, known.device, report):
            self._living_sites.add(report.site)

    def score(self, *, patient: bool = False) -> None:
        devices.save_devices(self._change.db, [known.device for known in self._known.values()])
        note_living_sites(self._change, self._living_sites)
        score(self._change, self._arrivals, patient=patient)

    def _device(self, site: str, device: str) -> Known:
        known = self._known.get((site, device))
        if known is None:
            known = devices.look_up(self._change.db, site, device) or self._new_device(site, device)
            self._known[site, device] = known
        return known

    def _new_device(self, site: str, device: str) -> Known:
        db, limit = self._change.db, self._change.settings.max_devices
        if self._room is None:
            self._room = limit - devices.count_devices(db)
        if self._room <= 0:
            raise InputError(f"too many devices: this one is new, and max_devices is {limit:,}")
        self._room -= 1
        devices.save_device(db, new := Device(site, device))
        return Known(new, None, 0)


def store_batch(home: Home, deliveries: list[Delivery], gate: Gate | None = None) -> list[Change]:
    """`gate` picks the messages to score now, and stores the others.

    Raises sqlite3.Error if the journal cannot be written; then try the batch again.
    """
    try:
        with home.change() as change:
            change.is_brief = gate is not None
            intake = Intake(change)
            for topic, payload, _ in gate(change, deliveries) if gate else deliveries:
                intake.add_message(topic, payload, change.now.wall)
            intake.score()
    except sqlite3.Error:
        raise
    except Exception as error:
        # A fault of ours must not hold up everyone else: find its message, and keep that.
        if len(deliveries) > 1:
            half = len(deliveries) // 2
            first = store_batch(home, deliveries[:half], gate)
            return first + store_batch(home, deliveries[half:], gate)
        with home.change() as change:
            hold_after_fault(change, *deliveries[0][:2], error)
    return [change]


def hold_after_fault(change: Change, topic: str, payload: bytes, error: Exception) -> None:
    log_fault("a message is held", error)
    if not held.hold(change.db, topic, payload):
        reject(change, topic, payload, "could not be scored, and too many are held")


def retry_held(home: Home, topic: str) -> bool:
    """Try some of a topic's held messages. Returns whether to go on."""
    try:
        with home.change() as change:
            intake = Intake(change)
            payloads = held.take_held(change.db, topic, _HELD_PER_TURN)
            accepted = [intake.add_message(topic, each, change.now.wall) for each in payloads]
            intake.score()
    except sqlite3.Error:
        raise
    except Exception:
        return False  # the fault was logged when they came
    # While our clock is in doubt, those not accepted have just been held again.
    return any(accepted) if change.now.doubtful else bool(accepted)


def log_fault(outcome: str, error: Exception) -> None:
    # Without the error's text, which may quote data.
    where = "".join(traceback.format_tb(error.__traceback__))
    logger.error("%s after %s:\n%s", outcome, type(error).__name__, where)


def score_reports(change: Change, reports: list[Report]) -> None:
    intake = Intake(change)
    for report in reports:
        intake.add_report(report)
    intake.score()


def reject(change: Change, topic: str, payload: bytes, reason: str) -> None:
    change.counts["messages_rejected"] += 1
    add_dead_letter(change.db, change.time, topic, reason, payload)
