"""A journal's file, compressed, in the nodes' object store. These functions block."""

import io
import zlib
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import BinaryIO

from nats.js.api import ObjectMeta, ObjectMetaOptions

from sleepward.cluster.nodes import names
from sleepward.cluster.nodes.connection import PART_BYTES, ClusterError, MissingError
from sleepward.cluster.nodes.streams import REPLICAS
from sleepward.cluster.replication.log import Log, Snapshot, new_id
from storage.replication import copies
from storage.replication.copies import Position

# An object's name ends in this. An id without it is from format 1, which had a stream of chunks.
_OBJECT = ".zlib"


def upload(log: Log, path: Path, check: Callable[[], None], at: Position | None = None) -> Snapshot:
    """`at` is the file's own position by default. Unused until a fencing record names it."""
    with closing(copies.connect(path)) as db:
        journal_format, position = copies.format_of(db), at or copies.position_of(db)
    wait, jetstream, bucket = log.nodes.wait, log.nodes.jetstream, names.bucket(log.journal)
    try:
        store = wait(jetstream.object_store(bucket))
    except MissingError:
        store = wait(jetstream.create_object_store(bucket, replicas=REPLICAS))
    meta = ObjectMeta(options=ObjectMetaOptions(max_chunk_size=PART_BYTES))
    with path.open("rb") as file:
        info = wait(store.put(new_id() + _OBJECT, _Compressor(file, check), meta))
    stream, subject = _chunks(log, info.name)
    first = wait(jetstream.get_msg(stream, 1, subject, next=True))
    return Snapshot(info.name, first.seq or 0, info.size or 0, journal_format, position)


def download(log: Log, snapshot: Snapshot, path: Path) -> None:
    """Chunk by chunk: the store's `get` waits for ever if the object is dropped meanwhile."""
    unpacker, sequence, get = zlib.decompressobj(), snapshot.first_part, log.nodes.jetstream.get_msg
    path.touch(mode=0o600)
    try:
        stream, subject = _chunks(log, snapshot.id)
        with path.open("wb") as file:
            while not unpacker.eof:
                chunk = log.nodes.wait(get(stream, sequence, subject, next=True))
                file.write(unpacker.decompress(chunk.data or b""))
                sequence = (chunk.seq or 0) + 1
    except MissingError:
        raise ClusterError("the snapshot is not all there") from None
    except zlib.error:
        raise ClusterError("the snapshot came damaged, or was replaced meanwhile") from None


def drop_older(log: Log, snapshot: Snapshot) -> None:
    """Purges by sequence, since the store's `delete` would miss an unfinished upload.

    This is safe even for an owner that has been fenced: a successor's snapshots come later.
    """
    wait, purge = log.nodes.wait, log.nodes.jetstream.purge_stream
    stream, subject = names.SNAPSHOTS, names.snapshot_subject(log.journal, "*")
    if snapshot.id.endswith(_OBJECT):
        wait(purge(stream, subject=subject))  # all of format 1
        stream, subject = f"OBJ_{names.bucket(log.journal)}", ""
    if snapshot.first_part > 1:
        wait(purge(stream, snapshot.first_part, subject))


def _chunks(log: Log, snapshot_id: str) -> tuple[str, str]:
    """Their stream and subject. An object's are as NATS specifies them in ADR-20."""
    if not snapshot_id.endswith(_OBJECT):
        return names.SNAPSHOTS, names.snapshot_subject(log.journal, snapshot_id)
    store = log.nodes.wait(log.nodes.jetstream.object_store(names.bucket(log.journal)))
    info = log.nodes.wait(store.get_info(snapshot_id))
    return f"OBJ_{info.bucket}", f"$O.{info.bucket}.C.{info.nuid}"


class _Compressor(io.BufferedIOBase):
    def __init__(self, file: BinaryIO, check: Callable[[], None]) -> None:
        self._file, self._check = file, check
        self._packer, self._has_ended = zlib.compressobj(1), False

    def read(self, _size: int | None = None) -> bytes:
        """One chunk. The margin is for data that grows a little when it is compressed."""
        self._check()
        if self._has_ended:
            return b""
        block = self._file.read(PART_BYTES - 4096)
        self._has_ended = not block
        mode = zlib.Z_SYNC_FLUSH if block else zlib.Z_FINISH
        return self._packer.compress(block) + self._packer.flush(mode)
