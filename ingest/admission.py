"""Admission control: keeps a noisy device, or many long backlogs, from delaying everyone else.

A message that is heavy, or past its device's rate, is deferred: it is stored as it came and
acknowledged, and scored later in time slices. Later messages on its topic queue behind it.
"""

import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field

from ingest.messages.delivery import Delivery, Rejection
from ingest.messages.epochs import EpochsMessage, Part
from ingest.messages.raw import is_raw
from ingest.messages.validation import Message
from stream_scoring.errors import InputError

MESSAGES_PER_MINUTE = 1200
MAX_QUEUE_BYTES = 2 * 2**30  # for one topic: more than the embedded broker can have queued
# The work that one transaction may take on. A weight of 1 is about the work of scoring one epoch.
WEIGHT_BUDGET = 1500
# Scorers read a window around each epoch, so a lone epoch costs about as much as this many.
WINDOW_EPOCHS = 360
_WINDOWS_PER_TOPIC = 5
_VALUES_IN_A_PLAIN_MESSAGE = 16
_RAW_BYTES_PER_WEIGHT = 1024
_MAX_PARTS = 32
_MAX_COUNTED_TOPICS = 500_000


class TooFastError(InputError):
    """The same message would be taken later."""


@dataclass
class Batch:
    """What one transaction commits."""

    admitted: list[Message] = field(default_factory=list)  # to be scored now
    deferred: list[Delivery] = field(default_factory=list)  # to be queued
    rejected: list[Rejection] = field(default_factory=list)


class AdmissionControl:
    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock, self._minute = clock, 0
        self._sent: dict[str, int] = {}  # messages in this minute, by topic

    def admit(
        self, valid: list[Message], invalid: list[Rejection], queued: dict[str, int]
    ) -> Batch:
        """`queued` has the bytes in each topic's queue, if any. What is deferred is added to it."""
        minute = int(self._clock() // 60)
        if minute != self._minute or len(self._sent) > _MAX_COUNTED_TOPICS:
            self._minute, self._sent = minute, {}
        batch, windows, budget = Batch(rejected=invalid), WindowLimit(), WEIGHT_BUDGET
        for message in valid:
            topic, payload, _ = delivery = message.delivery
            self._sent[topic] = sent = self._sent.get(topic, 0) + 1
            extra_weight = weight_of(delivery) - 1  # a single live epoch is always affordable
            must_wait = topic in queued or sent > MESSAGES_PER_MINUTE or extra_weight > budget
            if not must_wait and windows.allows(message):
                batch.admitted.append(message)
                budget -= extra_weight
            elif queued.setdefault(topic, 0) < MAX_QUEUE_BYTES:
                batch.deferred.append(delivery)
                queued[topic] += len(payload)
            else:
                reason = f"too fast: {MAX_QUEUE_BYTES // 2**30} GiB of this device's are queued"
                batch.rejected.append(Rejection(delivery, TooFastError(reason)))
        return batch


class WindowLimit:
    """Bounds how many windows, far apart in time, one topic has scored in one transaction."""

    def __init__(self) -> None:
        self._first: dict[str, tuple[EpochsMessage, Part]] = {}  # by topic
        self.extra_windows = defaultdict[str, set[tuple[int, int]]](set)  # other than the first

    def allows(self, message: Message) -> bool:
        if not isinstance(body := message.body, EpochsMessage):
            return True
        if (topic := message.delivery.topic) not in self._first:
            self._first[topic] = body, message.part
            return True
        (first, first_part), seconds = self._first[topic], body.epoch_seconds
        distance = body.start_of(message.part) - first.start_of(first_part)
        window = (distance // (WINDOW_EPOCHS * seconds), seconds)
        if window == (0, first.epoch_seconds):
            return True
        windows = self.extra_windows[topic]
        if len(windows) < _WINDOWS_PER_TOPIC:
            windows.add(window)
        return window in windows


def weight_of(delivery: Delivery) -> int:
    if is_raw(delivery.topic):
        return 1 + len(delivery.payload) // _RAW_BYTES_PER_WEIGHT
    # The commas in its JSON count the values of all its lists, optional ones too.
    return max(1, delivery.payload.count(b",") - _VALUES_IN_A_PLAIN_MESSAGE)


def parts_of(delivery: Delivery) -> int:
    """In how many time slices a deferred message is scored."""
    if is_raw(delivery.topic):
        return 1
    return min(-(-weight_of(delivery) // WEIGHT_BUDGET), _MAX_PARTS)
