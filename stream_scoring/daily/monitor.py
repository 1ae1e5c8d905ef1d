"""One subject's nights, rhythms and findings, from a stream or a file alike."""

from collections.abc import Callable, Sequence
from datetime import tzinfo
from typing import NamedTuple

from stream_scoring.daily.policy import Policy
from stream_scoring.daily.records import DiaryEntry, Event
from stream_scoring.minutes import Minutes

__all__ = ["Due", "Monitor", "Policy", "Read"]

Read = Callable[[int, int], Minutes]


class Due(NamedTuple):
    """`advance` has nothing to do until one of its two times reaches the one given here."""

    final_through: int
    newest: int


class Monitor:
    def __init__(
        self,
        zone: tzinfo,
        policy: Policy,
        checkpoint: bytes | None = None,
        diary: Sequence[DiaryEntry] = (),
    ) -> None:
        self.due = Due(0, 0)

    def advance(self, read: Read, first: int, final_through: int, newest: int) -> list[Event]:
        """`final_through` and `newest` are the ends of the last final and the last epoch."""
        raise NotImplementedError

    def close(self, read: Read, first: int, end: int) -> list[Event]:
        """Finish a recording whose last epoch ends at `end`."""
        raise NotImplementedError

    def checkpoint(self) -> bytes:
        raise NotImplementedError
