"""A journal's replicated log. Its methods block, so call them off the event loop.

An entry is a transaction's changes, or a fencing record, which names the owner and the newest
snapshot. Every message is appended by compare-and-set on the sequence before it. A writer that has
missed anything can therefore write nothing, and a new owner's first record fences the old one.
"""

import contextlib
import secrets
import time
from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple

import msgpack
from nats.js.api import StreamState

from sleepward.cluster.nodes import names
from sleepward.cluster.nodes.connection import (
    ClusterError,
    Inbox,
    MissingError,
    Nodes,
    header,
    in_parts,
)
from sleepward.cluster.nodes.lease import LeaseLostError
from storage.replication.copies import Position
from stream_scoring.errors import InputError

FORMAT = 2  # 1 differs only in where its snapshots are
_APPEND_SECONDS = 30
_RETRY_SECONDS = 0.2

EntryKind = Literal["changes", "mark"]  # "mark" is the stored name of a fencing record


class Snapshot(NamedTuple):
    id: str
    first_part: int  # the stream sequence of its first chunk
    size: int
    journal_format: int
    position: Position


class FencingRecord(NamedTuple):
    owner: str = ""
    snapshot: Snapshot | None = None

    def encode(self) -> bytes:
        return msgpack.packb(self)

    @staticmethod
    def decode(data: bytes) -> "FencingRecord":
        owner, kept = msgpack.unpackb(data)
        return FencingRecord(owner, kept and Snapshot(*kept)._replace(position=Position(*kept[-1])))


class LogEntry(NamedTuple):
    position: Position
    kind: EntryKind
    body: bytes


class _EntryPart(NamedTuple):
    entry: str
    kind: EntryKind
    number: int
    of: int
    data: bytes

    def encode(self) -> bytes:
        return msgpack.packb([FORMAT, *self])

    @staticmethod
    def decode(data: bytes) -> "_EntryPart":
        version, *fields = msgpack.unpackb(data)
        if version > FORMAT:
            raise InputError(f"the cluster's log has format {version}, and needs a newer Sleepward")
        return _EntryPart(*fields)


class TrimmedError(ClusterError):
    """The entries that were asked for are gone, and a snapshot stands for them."""


class FencedError(LeaseLostError):
    """Someone else wrote first, so the entry is certainly not in the log."""


def new_id() -> str:
    return secrets.token_hex(8)


class Log:
    def __init__(self, nodes: Nodes, journal: int | str) -> None:
        self.nodes, self.journal, self._jetstream = nodes, journal, nodes.jetstream
        self._stream, self._inbox, self._wait = names.log_stream(journal), Inbox(nodes), nodes.wait

    def append(
        self,
        after: int,
        kind: EntryKind,
        body: bytes,
        check: Callable[[], None] = lambda: None,
        entry: str | None = None,
    ) -> Position:
        """After any error but FencedError, only reading the log tells whether it is there."""
        entry, pieces = entry or new_id(), in_parts(body)
        for number, piece in enumerate(pieces):
            self._append(after + number, _EntryPart(entry, kind, number, len(pieces), piece), check)
        return Position(after + len(pieces), entry)

    def read(self, after: int) -> Iterator[tuple[list[LogEntry], int]]:
        """Whole entries in batches, each with the last sequence seen. It may end a little early."""
        parts: list[_EntryPart] = []
        subject = names.log_subject(self.journal, "*")
        while messages := self._wait(self._inbox.read_stream(self._stream, subject, after + 1)):
            entries = []
            for message in messages:
                after += 1
                if int(header(message, "Nats-Sequence")) != after:
                    if self._get(after) is None:
                        raise TrimmedError
                    raise ClusterError("a part of the log went astray")
                part = _EntryPart.decode(message.data)
                # An entry whose writer died half way is followed by another's first part.
                parts = [*parts, part] if part.number else [part]
                if len(parts) == part.of:
                    body = b"".join(part.data for part in parts)
                    entries.append(LogEntry(Position(after, part.entry), part.kind, body))
            yield entries, after
            if header(messages[-1], "Nats-Num-Pending") == "0":
                return

    def holds(self, position: Position) -> bool:
        part = self._get(position.sequence)
        return part is not None and part.entry == position.id

    def last_record(self) -> FencingRecord:
        part = self._get(None, "mark")
        return FencingRecord.decode(part.data) if part else FencingRecord()

    def is_claim(self, sequence: int) -> bool:
        part = self._get(sequence)
        return bool(part and part.kind == "mark" and FencingRecord.decode(part.data).owner)

    def state(self) -> StreamState:
        return self._wait(self._jetstream.stream_info(self._stream)).state

    def trim(self, first_kept: int) -> None:
        if first_kept > 1:  # to the server, 0 means everything
            self._wait(self._jetstream.purge_stream(self._stream, first_kept))

    def _append(self, after: int, part: _EntryPart, check: Callable[[], None]) -> None:
        subject, data = names.log_subject(self.journal, part.kind), part.encode()
        headers = {"Nats-Expected-Last-Sequence": str(after)}
        deadline = time.monotonic() + _APPEND_SECONDS
        while True:
            check()
            try:
                self._wait(self._jetstream.publish(subject, data, headers=headers))
            except ClusterError:
                if time.monotonic() > deadline:
                    raise
            else:
                return
            # An earlier try may have succeeded without an answer, so see what is at that sequence.
            there = None
            with contextlib.suppress(ClusterError):
                there = self._get(after + 1, "*")
            if there == part:
                return
            if there:
                raise FencedError("another worker has written to the partition")
            time.sleep(_RETRY_SECONDS)

    def _get(self, sequence: int | None, kind: str = "") -> _EntryPart | None:
        """With `kind`, the first from `sequence` on, or else the last. The leader answers."""
        subject, is_next = kind and names.log_subject(self.journal, kind), bool(sequence and kind)
        with contextlib.suppress(MissingError):
            request = self._jetstream.get_msg(self._stream, sequence, subject, next=is_next)
            return _EntryPart.decode(self._wait(request).data or b"")
        return None
