"""Notices counters whose totals come too seldom to give any epoch."""

import json
from collections import deque

_LONE_TOTALS = 5  # in a row
_JITTER = 1 / 6  # of an epoch, as the engine allows
_LEAST_MEMORY_SECONDS = 3600
_MAX_DEVICES = 200_000


class SparseTotals:
    """An epoch needs the totals at both its ends, so one without a neighbour gives nothing."""

    def __init__(self, epoch_seconds: int) -> None:
        self._near = epoch_seconds * (1 + _JITTER)
        self._lone: dict[str, deque[int]] = {}  # the times of each device's last such totals
        self._sparse_until: dict[str, float] = {}

    def note(self, topic: str, payload: bytes, now: float) -> None:
        if len(self._lone) > _MAX_DEVICES:
            self._lone.clear()
        body, lone = json.loads(payload), self._lone.setdefault(topic, deque(maxlen=_LONE_TOTALS))
        start, is_alone = body["start"], len(body["counts"]) == 1
        if is_alone and start in lone:
            return
        if not is_alone or any(abs(start - other) <= self._near for other in lone):
            lone.clear()
            self._sparse_until.pop(topic, None)
        lone.append(start)
        if len(lone) == _LONE_TOTALS:
            self._sparse_until[topic] = now + _LEAST_MEMORY_SECONDS + max(lone) - min(lone)

    def count_devices(self, now: float) -> int:
        """One that has been taken away is forgotten after a while."""
        self._sparse_until = {topic: end for topic, end in self._sparse_until.items() if now < end}
        return len(self._sparse_until)
