"""Keeps a noisy device, or many long backlogs, from delaying everyone else.

A message that is heavy, or past its device's rate, is stored as it came and acknowledged. It is
scored later, in turns. Whatever its device sends meanwhile queues behind it, and no hole of its
wearer's is given up until the queue is empty.
"""

from collections import Counter
from functools import partial

from ingest.messages.epochs import MAX_PAYLOAD_BYTES, Piece
from ingest.messages.raw import is_raw
from ingest.mqtt.consumer import Delivery
from sleepward.processing.processor import (
    WINDOW_EPOCHS,
    Intake,
    Outcome,
    hold_after_fault,
    reject,
    store_batch,
)
from sleepward.processing.scoring import WarmUpError
from sleepward.runtime.context import Context, WriteTransaction
from storage.journal import JOURNAL_ERRORS, Db
from storage.tables import queues
from storage.tables.queues import Queue, Queued

MESSAGES_PER_MINUTE = 1200
MAX_QUEUE_BYTES = 2 * 2**30  # more than the embedded broker can have kept for it
MAX_QUEUED_BYTES = 8 * 2**30  # beyond this in all, messages wait at the broker
# Weights are about the work of one epoch each.
_WEIGHT_PER_TURN = 1500
_WINDOWS_PER_TURN = 5
_VALUES_IN_A_PLAIN_MESSAGE = 16
_RAW_BYTES_PER_WEIGHT = 1024
_MAX_PIECES = 32
_MAX_COUNTED_TOPICS = 500_000


class Gate:
    def __init__(self) -> None:
        self.has_queued = self.is_full = False
        self._minute = 0
        self._sent = Counter[int]()  # by the topic's hash, as a topic can be 64 KiB long

    def __call__(
        self, tx: WriteTransaction, deliveries: list[Delivery], *, queue_all: bool = False
    ) -> Intake:
        """Queue some of the messages, and take in the others."""
        minute = int(tx.now.uptime // 60)
        if minute != self._minute or len(self._sent) > _MAX_COUNTED_TOPICS:
            self._minute, self._sent = minute, Counter()
        tx.is_brief, intake = True, Intake(tx, _WINDOWS_PER_TURN)
        sizes = queues.queued_bytes(tx.db, (delivery.topic for delivery in deliveries))
        later, room, now = [], _WEIGHT_PER_TURN, tx.now.wall
        for topic, payload, _ in deliveries:
            self._sent[hash(topic)] = sent = self._sent.get(hash(topic), 0) + 1
            weight = _weight(topic, payload)
            must_wait = (
                queue_all or topic in sizes or sent > MESSAGES_PER_MINUTE or weight - 1 > room
            )
            may_go = not must_wait or len(payload) > MAX_PAYLOAD_BYTES
            if may_go and intake.add(topic, payload, now) is not Outcome.TOO_SCATTERED:
                room = max(0, room - weight + 1)
            elif sizes.setdefault(topic, 0) >= MAX_QUEUE_BYTES:
                limit = MAX_QUEUE_BYTES // 2**30
                reject(tx, topic, payload, f"too fast: {limit} GiB of this device's are queued")
            else:
                sizes[topic] += queues.size_of(payload)
                pieces = 1 if is_raw(topic) else min(-(-weight // _WEIGHT_PER_TURN), _MAX_PIECES)
                later.append(Queued(topic, now, weight, pieces, payload))
        if later:
            queues.add(tx.db, later)
            self.has_queued, self.is_full = True, are_queues_full(tx.db)
        return intake


def are_queues_full(db: Db) -> bool:
    return queues.total_bytes(db) >= MAX_QUEUED_BYTES


def store_or_queue(
    context: Context, deliveries: list[Delivery], gate: Gate
) -> list[WriteTransaction]:
    try:
        return store_batch(context, deliveries, gate)
    except WarmUpError:
        return store_batch(context, deliveries, partial(gate, queue_all=True))


def _weight(topic: str, payload: bytes) -> int:
    """Known without parsing: every value but one is followed by a comma."""
    if is_raw(topic):
        return 1 + len(payload) // _RAW_BYTES_PER_WEIGHT
    return max(1, payload.count(b",") - _VALUES_IN_A_PLAIN_MESSAGE)


def score_queued(context: Context) -> WriteTransaction | None:
    """Score a turn's worth of queued messages. None if there were none."""
    # After a failure, fewer: one device, and then one message.
    for devices, room in ((_WEIGHT_PER_TURN,) * 2, (1, _WEIGHT_PER_TURN), (1, 1)):
        try:
            with context.write() as tx:
                return tx if _take_turn(tx, devices, room) else None
        except JOURNAL_ERRORS:
            raise
        except Exception as error:
            fault = error
    with context.write() as tx:
        for queue in queues.next_queues(tx.db, 1):
            message = next(queues.oldest(tx.db, queue.topic))
            hold_after_fault(tx, queue.topic, message.payload, fault)
            queues.end_turn(tx.db, queue.topic, [message], 0)
    return tx


def _take_turn(tx: WriteTransaction, devices: int, room: int) -> bool:
    intake = Intake(tx, _WINDOWS_PER_TURN)
    # One message cannot be made fewer, even if it holds epochs of two wearers.
    tx.is_brief, turns = room > 1, queues.next_queues(tx.db, devices)
    for queue in turns:
        room = _serve(tx, intake, queue, room)
        if (room := room - WINDOW_EPOCHS * len(intake.windows[queue.topic])) <= 0:
            break
    intake.score(patient=True)
    return bool(turns)


def _serve(tx: WriteTransaction, intake: Intake, queue: Queue, room: int) -> int:
    """Returns the room that is left. Messages too far from the first wait for another turn."""
    finished, done = [], queue.pieces_done
    for place, message in enumerate(queues.oldest(tx.db, queue.topic)):
        if room <= 0 or (place and message.pieces > 1):
            break
        # Our clock may have been set right, either way, since it came.
        received_at = max(message.received_at, tx.now.wall)
        outcome = intake.add(queue.topic, message.payload, received_at, Piece(done, message.pieces))
        room -= -(-message.weight // message.pieces)
        if done := (done + 1) % message.pieces if outcome is Outcome.TAKEN else 0:
            break
        if outcome is not Outcome.TOO_SCATTERED:
            finished.append(message)
    queues.end_turn(tx.db, queue.topic, finished, done)
    return room
