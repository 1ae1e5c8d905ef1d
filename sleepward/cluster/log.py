"""A journal's replicated log. Its methods block, so call them off the event loop.

An entry is a transaction's changes, or a mark, which names the owner and the newest snapshot.
Every message is appended by compare-and-set on the sequence before it. A writer that has missed
anything can therefore write nothing, and a new owner fences the old one by its first mark.
"""

import base64
import contextlib
import secrets
import time
from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple

import msgpack

from sleepward.cluster import names
from sleepward.cluster.bus import Bus, ClusterError, Inbox, Json, header, in_parts
from sleepward.cluster.lease import LostError
from stream_scoring.errors import InputError

FORMAT = 1
_APPEND_SECONDS = 30
_RETRY_SECONDS = 0.2

Kind = Literal["changes", "mark"]


class Position(NamedTuple):
    """The last message of an entry. The id tells it from that of another cluster's log."""

    sequence: int = 0
    id: str = ""


class Snapshot(NamedTuple):
    id: str
    first_part: int  # its sequence in the stream of snapshots
    size: int
    journal_format: int
    position: Position


class Mark(NamedTuple):
    owner: str = ""
    snapshot: Snapshot | None = None

    def encode(self) -> bytes:
        return msgpack.packb(self)

    @staticmethod
    def decode(data: bytes) -> "Mark":
        owner, kept = msgpack.unpackb(data)
        return Mark(owner, kept and Snapshot(*kept)._replace(position=Position(*kept[-1])))


class Entry(NamedTuple):
    position: Position
    kind: Kind
    body: bytes


class _Part(NamedTuple):
    entry: str
    kind: Kind
    number: int
    of: int
    data: bytes

    def encode(self) -> bytes:
        return msgpack.packb([FORMAT, *self])

    @staticmethod
    def decode(data: bytes) -> "_Part":
        version, *fields = msgpack.unpackb(data)
        if version > FORMAT:
            raise InputError(f"the cluster's log has format {version}, and needs a newer Sleepward")
        return _Part(*fields)


class TrimmedError(ClusterError):
    """The entries that were asked for are gone, and a snapshot stands for them."""


class FencedError(LostError):
    """Someone else wrote first, so the entry is certainly not in the log."""


def new_id() -> str:
    return secrets.token_hex(8)


class Log:
    def __init__(self, bus: Bus, journal: int | str) -> None:
        self.bus, self.journal = bus, journal
        self._stream, self._inbox = names.log_stream(journal), Inbox(bus)

    def append(
        self,
        after: int,
        kind: Kind,
        body: bytes,
        check: Callable[[], None] = lambda: None,
        entry: str | None = None,
    ) -> Position:
        """After any error but OvertakenError, only reading the log tells whether it is there."""
        entry, pieces = entry or new_id(), in_parts(body)
        for number, piece in enumerate(pieces):
            self._append(after + number, _Part(entry, kind, number, len(pieces), piece), check)
        return Position(after + len(pieces), entry)

    def read(self, after: int) -> Iterator[tuple[list[Entry], int]]:
        """Whole entries in batches, each with the last sequence seen. It may end a little early."""
        parts: list[_Part] = []
        subject = names.log_subject(self.journal, "*")
        while messages := self.bus.wait(self._inbox.read_stream(self._stream, subject, after + 1)):
            entries = []
            for message in messages:
                after += 1
                if int(header(message, "Nats-Sequence")) != after:
                    if self._part_at(after) is None:
                        raise TrimmedError
                    raise ClusterError("a part of the log went astray")
                part = _Part.decode(message.data)
                # An entry whose writer died half way is followed by another's first part.
                parts = [*parts, part] if part.number else [part]
                if len(parts) == part.of:
                    body = b"".join(part.data for part in parts)
                    entries.append(Entry(Position(after, part.entry), part.kind, body))
            yield entries, after
            if header(messages[-1], "Nats-Num-Pending") == "0":
                return

    def holds(self, position: Position) -> bool:
        part = self._part_at(position.sequence)
        return part is not None and part.entry == position.id

    def last_mark(self) -> Mark:
        part = self._get(last_by_subj=names.log_subject(self.journal, "mark"))
        return Mark.decode(part.data) if part else Mark()

    def is_claim(self, sequence: int) -> bool:
        part = self._part_at(sequence)
        return part is not None and part.kind == "mark" and bool(Mark.decode(part.data).owner)

    def state(self) -> Json:
        state: Json = self.bus.wait(self.bus.api(f"STREAM.INFO.{self._stream}"))["state"]
        return state

    def trim(self, first_kept: int) -> None:
        if first_kept > 1:  # to the server, 0 means everything
            self.bus.wait(self.bus.api(f"STREAM.PURGE.{self._stream}", seq=first_kept))

    def close(self) -> None:
        self.bus.wait(self._inbox.close())

    def _append(self, after: int, part: _Part, check: Callable[[], None]) -> None:
        subject, data = names.log_subject(self.journal, part.kind), part.encode()
        headers = {"Nats-Expected-Last-Sequence": str(after)}
        deadline = time.monotonic() + _APPEND_SECONDS
        while True:
            check()
            try:
                self.bus.wait(self.bus.request(subject, data, headers))
            except ClusterError:
                if time.monotonic() > deadline:
                    raise
            else:
                return
            # Refused, or no answer, perhaps for an earlier try of ours: see who has the place.
            there = None
            with contextlib.suppress(ClusterError):
                there = self._get(seq=after + 1, next_by_subj=names.log_subject(self.journal, "*"))
            if there == part:
                return
            if there:
                raise FencedError("another worker has written to the partition")
            time.sleep(_RETRY_SECONDS)

    def _part_at(self, sequence: int) -> _Part | None:
        return self._get(seq=sequence)

    def _get(self, **which: object) -> _Part | None:
        """Answered by the stream's leader, unlike `read`."""
        found = self.bus.wait(self.bus.find(f"STREAM.MSG.GET.{self._stream}", **which))
        return _Part.decode(base64.b64decode(found["message"]["data"])) if found else None
