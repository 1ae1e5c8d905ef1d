"""Messages as a source hands them over, before any validation."""

from collections.abc import Awaitable, Callable
from typing import NamedTuple


class Delivery(NamedTuple):
    topic: str
    payload: bytes
    received: float  # time.monotonic()


class Received(NamedTuple):
    deliveries: list[Delivery]
    acknowledge: Callable[[], Awaitable[None]]  # tells the broker not to send them again
