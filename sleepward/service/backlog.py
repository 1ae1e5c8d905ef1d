"""Keeps a noisy device, or many long backlogs, from delaying everyone else.

A message that is heavy, or past its device's rate, is stored as it came and acknowledged. It is
scored later, in turns. Whatever its device sends meanwhile queues behind it, and so stays in order.
"""

import sqlite3
from collections import Counter

from ingest.consumer import Delivery
from ingest.messages import MAX_PAYLOAD_BYTES, Piece
from ingest.raw_messages import is_raw
from sleepward.service.home import Change, Home
from sleepward.service.intake import Intake, hold_after_fault, reject
from storage import queues
from storage.queues import Queue, Queued

MESSAGES_PER_MINUTE = 1200
MAX_QUEUE_BYTES = 64 * 2**20
# Beyond this everything is scored as it comes, so that the broker holds the rest.
MAX_QUEUED_BYTES = 4 * 2**30
# Weights are about the work of one epoch each.
_WEIGHT_PER_TURN = 1500
_VALUES_IN_A_PLAIN_MESSAGE = 16
_RAW_BYTES_PER_WEIGHT = 256
_MAX_PIECES = 32
_MAX_COUNTED_TOPICS = 500_000


class Gate:
    def __init__(self) -> None:
        self.has_queued = False
        self._minute = 0
        self._sent = Counter[int]()  # by the topic's hash, as a topic can be 64 KiB long

    def __call__(self, change: Change, deliveries: list[Delivery]) -> list[Delivery]:
        """Queue some of the messages, and return the others."""
        minute = int(change.now.uptime // 60)
        if minute != self._minute or len(self._sent) > _MAX_COUNTED_TOPICS:
            self._minute, self._sent = minute, Counter()
        sizes = queues.queued_bytes(change.db, (delivery.topic for delivery in deliveries))
        now, later, room, is_full = [], [], _WEIGHT_PER_TURN, None
        for delivery in deliveries:
            topic, payload, _ = delivery
            self._sent[hash(topic)] = sent = self._sent.get(hash(topic), 0) + 1
            weight = _weight(topic, payload)
            must_wait = topic in sizes or sent > MESSAGES_PER_MINUTE or weight - 1 > room
            if must_wait and is_full is None:
                is_full = queues.total_bytes(change.db) >= MAX_QUEUED_BYTES
            if not must_wait or is_full or len(payload) > MAX_PAYLOAD_BYTES:
                room = max(0, room - weight + 1)
                now.append(delivery)
            elif sizes.setdefault(topic, 0) >= MAX_QUEUE_BYTES:
                limit = MAX_QUEUE_BYTES // 2**20
                reject(change, topic, payload, f"too fast: {limit} MiB of this device's are queued")
            else:
                sizes[topic] += queues.size_of(payload)
                pieces = 1 if is_raw(topic) else min(-(-weight // _WEIGHT_PER_TURN), _MAX_PIECES)
                later.append(Queued(topic, change.now.wall, weight, pieces, payload))
        queues.add(change.db, later)
        self.has_queued |= bool(later)
        return now


def _weight(topic: str, payload: bytes) -> int:
    """Known without parsing: every value but one is followed by a comma."""
    if is_raw(topic):
        return 1 + len(payload) // _RAW_BYTES_PER_WEIGHT
    return max(1, payload.count(b",") - _VALUES_IN_A_PLAIN_MESSAGE)


def score_queued(home: Home) -> Change | None:
    """Score a turn's worth of queued messages. None if there were none."""
    for room in (_WEIGHT_PER_TURN, 1):
        try:
            with home.change() as change:
                return change if _take_turn(change, room) else None
        except sqlite3.Error:
            raise
        except Exception as error:
            fault = error
    # The first message fails by itself.
    with home.change() as change:
        for queue in queues.next_queues(change.db, 1):
            message = next(queues.oldest(change.db, queue.topic))
            hold_after_fault(change, queue.topic, message.payload, fault)
            queues.end_turn(change.db, queue.topic, [message], 0)
    return change


def _take_turn(change: Change, room: int) -> bool:
    change.is_brief, intake = True, Intake(change)
    turns = queues.next_queues(change.db, room)
    for queue in turns:
        if (room := _serve(change, intake, queue, room)) <= 0:
            break
    intake.score(patient=True)
    return bool(turns)


def _serve(change: Change, intake: Intake, queue: Queue, room: int) -> int:
    """Returns the room that is left."""
    finished, done = [], queue.pieces_done
    for message in queues.oldest(change.db, queue.topic):
        piece = Piece(done, message.pieces)
        # Our clock may have been set right, either way, since it came.
        received_at = max(message.received_at, change.now.wall)
        accepted = intake.add(queue.topic, message.payload, received_at, piece)
        room -= -(-message.weight // message.pieces)
        if done := (done + 1) % message.pieces if accepted else 0:
            break
        finished.append(message)
        if room <= 0:
            break
    queues.end_turn(change.db, queue.topic, finished, done)
    return room
