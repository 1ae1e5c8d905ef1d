"""From a batch of messages to a commit. The consumer acknowledges the batch when this returns."""

import logging
import math
import traceback
from collections import defaultdict
from collections.abc import Callable
from enum import Enum, auto

from ingest.messages.epochs import WHOLE, FutureError, Piece, Report, parse_message
from ingest.messages.raw import RawReport, is_raw, parse_raw_message
from ingest.mqtt.consumer import Delivery
from sleepward.alerts.device_health import note_living_sites, note_report
from sleepward.processing.erased import is_erased, without_erased
from sleepward.processing.raw_samples import take_samples
from sleepward.processing.routing import route
from sleepward.processing.scoring import WarmUpError, score
from sleepward.runtime.context import Context, WriteTransaction
from storage.journal import JOURNAL_ERRORS
from storage.tables import devices, retry_queue
from storage.tables.dead_letters import add_dead_letter
from storage.tables.devices import Device, Known
from storage.tables.subjects import Subject
from stream_scoring.epochs import Epoch
from stream_scoring.errors import InputError

logger = logging.getLogger(__name__)

_HELD_PER_TURN = 20

# An epoch far from the others has its whole window scored, which is about this long.
WINDOW_EPOCHS = 360


class Outcome(Enum):
    TAKEN = auto()
    REFUSED = auto()
    TOO_SCATTERED = auto()  # it is valid, and the caller must keep it for another turn


class Intake:
    """The messages of one transaction: validate each, then route and score them together."""

    def __init__(self, tx: WriteTransaction, most_windows: float = math.inf) -> None:
        """`most_windows` bounds how far apart one topic's messages may lie."""
        self._change, self._most_windows = tx, most_windows
        self._first: dict[str, Epoch] = {}
        self.windows: defaultdict[str, set[tuple[int, int]]] = defaultdict(set)  # beside the first
        self._messages: list[tuple[Report | RawReport, str, bytes, bool]] = []

    def add(self, topic: str, payload: bytes, received_at: float, piece: Piece = WHOLE) -> Outcome:
        tx = self._change
        try:
            report: Report | RawReport = (
                parse_raw_message(topic, payload, received_at)
                if is_raw(topic)
                else parse_message(topic, payload, received_at, piece)
            )
        except InputError as error:
            may_be_ours = isinstance(error, FutureError) and tx.now.doubtful
            if not (may_be_ours and retry_queue.add(tx.db, topic, payload)):
                reject(tx, topic, payload, str(error))
            return Outcome.REFUSED
        if isinstance(report, Report) and report.epochs and not self._fits(topic, report.epochs[0]):
            return Outcome.TOO_SCATTERED
        self._messages.append((report, topic, payload, piece.number + 1 == piece.of))
        return Outcome.TAKEN

    def _fits(self, topic: str, epoch: Epoch) -> bool:
        first = self._first.setdefault(topic, epoch)
        window = ((epoch.time - first.time) // (WINDOW_EPOCHS * epoch.seconds), epoch.seconds)
        if window == (0, first.seconds):
            return True
        windows = self.windows[topic]
        if len(windows) < self._most_windows:
            windows.add(window)
        return window in windows

    def score(self, *, patient: bool = False) -> None:
        tx, reports, accepted = self._change, [], 0
        ids = dict.fromkeys(message[0][:2] for message in self._messages)
        known, limit = devices.look_up(tx.db, ids), tx.settings.max_devices
        new = [each for each in ids if each not in known]
        refused = set(new[max(0, limit - devices.count_devices(tx.db)) :] if new else ())
        for report, topic, payload, is_last_piece in self._messages:
            if not (refused and report[:2] in refused):
                accepted += is_last_piece
                if isinstance(report, Report):
                    reports.append(report)
                elif not is_erased(tx, report.site, report.device, report.samples.start):
                    reports.append(take_samples(tx, report))
            elif is_last_piece:
                reason = f"too many devices: this one is new, and max_devices is {limit:,}"
                reject(tx, topic, payload, reason)
        tx.counts["messages_accepted"] += accepted
        _score_reports(tx, reports, known, patient)


def score_reports(tx: WriteTransaction, reports: list[Report]) -> None:
    known = devices.look_up(tx.db, {report[:2] for report in reports})
    _score_reports(tx, reports, known, patient=False)


def _score_reports(
    tx: WriteTransaction, reports: list[Report], known: dict[tuple[str, str], Known], patient: bool
) -> None:
    arrivals: defaultdict[Subject, list[Epoch]] = defaultdict(list)
    living_sites = set()
    for report in without_erased(tx, reports):
        if (sender := known.get(report[:2])) is None:
            sender = known[report[:2]] = Known(Device(*report[:2]), None, 0)
            devices.save_device(tx.db, sender.device)
        if report.epochs:
            for subject, epochs in route(tx, sender, report.epochs):
                arrivals[subject] += epochs
        if note_report(tx, sender.device, report):
            living_sites.add(report.site)
    devices.update_devices(tx.db, [sender.device for sender in known.values()])
    note_living_sites(tx, living_sites)
    score(tx, arrivals, patient=patient)


Gate = Callable[[WriteTransaction, list[Delivery]], Intake]


def _take_all(tx: WriteTransaction, deliveries: list[Delivery]) -> Intake:
    intake = Intake(tx)
    for topic, payload, _ in deliveries:
        intake.add(topic, payload, tx.now.wall)
    return intake


def store_batch(
    context: Context, deliveries: list[Delivery], gate: Gate = _take_all
) -> list[WriteTransaction]:
    """`gate` picks the messages to score now, and stores the others.

    Raises one of JOURNAL_ERRORS if the journal cannot be written; then try the batch again.
    """
    try:
        with context.write() as tx:
            gate(tx, deliveries).score()
    except (*JOURNAL_ERRORS, WarmUpError):
        raise
    except Exception as error:
        # A fault of ours must not hold up everyone else: find its message, and keep that.
        if len(deliveries) > 1:
            half = len(deliveries) // 2
            first = store_batch(context, deliveries[:half], gate)
            return first + store_batch(context, deliveries[half:], gate)
        with context.write() as tx:
            hold_after_fault(tx, *deliveries[0][:2], error)
    return [tx]


def hold_after_fault(tx: WriteTransaction, topic: str, payload: bytes, error: Exception) -> None:
    log_fault("a message is held", error)
    if not retry_queue.add(tx.db, topic, payload):
        reject(tx, topic, payload, "could not be scored, and too many are held")


def retry_held(context: Context, topic: str) -> bool:
    """Try some of a topic's held messages. Returns whether to go on."""
    try:
        with context.write() as tx:
            intake = Intake(tx)
            payloads = retry_queue.take_oldest(tx.db, topic, _HELD_PER_TURN)
            outcomes = [intake.add(topic, each, tx.now.wall) for each in payloads]
            intake.score()
    except JOURNAL_ERRORS:
        raise
    except Exception:
        return False  # the fault was logged when they came
    # While our clock is in doubt, those not accepted have just been held again.
    return Outcome.TAKEN in outcomes if tx.now.doubtful else bool(outcomes)


def log_fault(outcome: str, error: Exception) -> None:
    # Without the error's text, which may quote data.
    where = "".join(traceback.format_tb(error.__traceback__))
    logger.error("%s after %s:\n%s", outcome, type(error).__name__, where)


def reject(tx: WriteTransaction, topic: str, payload: bytes, reason: str) -> None:
    tx.counts["messages_rejected"] += 1
    add_dead_letter(tx.db, tx.time, topic, reason, payload)
