"""From a batch of messages to a commit. The consumer acknowledges the batch when this returns."""

import logging
import sqlite3
import traceback
from collections import defaultdict

from ingest.consumer import Delivery
from ingest.messages import Report, parse_message
from ingest.raw_messages import RawReport, is_raw, parse_raw_message
from sleepward.service.device_watch import note_report
from sleepward.service.home import Change, Home
from sleepward.service.raw_intake import take_samples
from sleepward.service.routing import route
from sleepward.service.scoring import score
from storage import held
from storage.dead_letters import add_dead_letter
from storage.subjects import Subject
from stream_scoring.epochs import Epoch
from stream_scoring.errors import InputError

logger = logging.getLogger(__name__)

_HELD_PER_TURN = 20


def store_batch(home: Home, deliveries: list[Delivery]) -> list[Change]:
    """Raises sqlite3.Error if the journal cannot be written; then try the batch again."""
    try:
        with home.change() as change:
            _take_in(change, deliveries)
    except sqlite3.Error:
        raise
    except Exception as error:
        # A fault of ours must not hold up everyone else: find its message, and keep that.
        if len(deliveries) > 1:
            half = len(deliveries) // 2
            return store_batch(home, deliveries[:half]) + store_batch(home, deliveries[half:])
        log_fault("a message is held", error)
        with home.change() as change:
            if not held.hold(change.db, *deliveries[0][:2]):
                _reject(change, deliveries[0], "could not be scored, and too many are held")
    return [change]


def retry_held(home: Home, topic: str) -> bool:
    """Try some of a topic's held messages. Returns whether to go on."""
    try:
        with home.change() as change:
            payloads = held.take_held(change.db, topic, _HELD_PER_TURN)
            _take_in(change, [Delivery(topic, payload, 0) for payload in payloads])
    except sqlite3.Error:
        raise
    except Exception:
        return False  # the fault was logged when they came
    return bool(payloads)


def log_fault(outcome: str, error: Exception) -> None:
    # Without the error's text, which may quote data.
    where = "".join(traceback.format_tb(error.__traceback__))
    logger.error("%s after %s:\n%s", outcome, type(error).__name__, where)


def _take_in(change: Change, deliveries: list[Delivery]) -> None:
    """Validate, route, score. All of it commits together, outbox included."""
    reports = []
    for delivery in deliveries:
        parse = parse_raw_message if is_raw(delivery.topic) else parse_message
        try:
            report = parse(delivery.topic, delivery.payload, change.now.wall)
        except InputError as error:
            _reject(change, delivery, str(error))
            continue
        change.counts["messages_accepted"] += 1
        reports.append(take_samples(change, report) if isinstance(report, RawReport) else report)
    score_reports(change, reports)


def score_reports(change: Change, reports: list[Report]) -> None:
    arrivals: defaultdict[Subject, list[Epoch]] = defaultdict(list)
    for report in reports:
        if report.epochs:
            for subject, epochs in route(change, report.site, report.device, report.epochs):
                arrivals[subject] += epochs
        note_report(change, report)
    score(change, arrivals)


def _reject(change: Change, delivery: Delivery, reason: str) -> None:
    change.counts["messages_rejected"] += 1
    add_dead_letter(change.db, change.time, delivery.topic, reason, delivery.payload)
