"""A journal's file, compressed and in parts, in a replicated stream. These functions block."""

import zlib
from collections.abc import Callable
from pathlib import Path

from sleepward.cluster import names
from sleepward.cluster.bus import PART_BYTES, ClusterError, Inbox, header, in_parts
from sleepward.cluster.log import Log, Position, Snapshot, new_id


def upload(
    log: Log, path: Path, journal_format: int, position: Position, check: Callable[[], None]
) -> Snapshot:
    """It counts for nothing until a mark in the log names it."""
    snapshot, packer, size, first_part = new_id(), zlib.compressobj(1), 0, 0
    subject = names.snapshot_subject(log.journal, snapshot)
    with path.open("rb") as file:
        is_last = False
        while not is_last:
            check()
            is_last = not (block := file.read(4 * PART_BYTES))
            packed = packer.flush() if is_last else packer.compress(block)
            size += len(packed)
            for part in filter(None, in_parts(packed)):
                stored = log.bus.wait(log.bus.request(subject, part))
                first_part = first_part or stored["seq"]
    return Snapshot(snapshot, first_part, size, journal_format, position)


def download(log: Log, snapshot: Snapshot, path: Path) -> None:
    inbox, unpacker = Inbox(log.bus), zlib.decompressobj()
    subject, sequence = names.snapshot_subject(log.journal, snapshot.id), snapshot.first_part
    path.touch(mode=0o600)
    try:
        with path.open("wb") as file:
            while not unpacker.eof:
                parts = log.bus.wait(inbox.read_stream(names.SNAPSHOTS, subject, sequence))
                if not parts:
                    raise ClusterError("the snapshot is not all there")
                for part in parts:
                    file.write(unpacker.decompress(part.data))
                sequence = int(header(parts[-1], "Nats-Sequence")) + 1
    except zlib.error:
        raise ClusterError("the snapshot came damaged, or was replaced meanwhile") from None
    finally:
        log.bus.wait(inbox.close())


def drop_older(log: Log, snapshot: Snapshot) -> None:
    """Safe even for an owner that was fenced since: a successor's snapshots come later."""
    if snapshot.first_part > 1:
        everyone = names.snapshot_subject(log.journal, "*")
        call = f"STREAM.PURGE.{names.SNAPSHOTS}"
        log.bus.wait(log.bus.api(call, filter=everyone, seq=snapshot.first_part))
