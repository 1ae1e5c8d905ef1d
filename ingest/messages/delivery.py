"""Messages as a source hands them over, before any validation."""

from collections.abc import Awaitable, Callable, Sequence
from typing import NamedTuple


class Delivery(NamedTuple):
    topic: str
    payload: bytes
    received: float  # time.monotonic()


class Rejection(NamedTuple):
    delivery: Delivery
    error: Exception  # an InputError is the sender's fault; anything else is a bug of ours


# Tells the sender that a batch is committed. It is given those that became dead letters.
Acknowledge = Callable[[Sequence[Rejection]], Awaitable[None]]


class Received(NamedTuple):
    deliveries: list[Delivery]
    acknowledge: Acknowledge
    refused: Sequence[Rejection] = ()  # foreign messages that could not be translated
