"""A time zone made from the UTC offsets that a file wrote."""

import io
import struct
from itertools import pairwise
from zoneinfo import ZoneInfo

from stream_scoring.errors import InputError
from stream_scoring.offline.recording import Recording

_MOST_OFFSETS = 50


def zone_of_offsets(recording: Recording) -> ZoneInfo:
    """A zone that changes its offset where the file does, and keeps the first and the last."""
    offsets = recording.utc_offsets or [0]
    changes = [
        (recording.epochs[row].time, offset)
        for row, (before, offset) in enumerate(pairwise(offsets), start=1)
        if offset != before
    ]
    kinds = list(dict.fromkeys(offsets))
    if len(kinds) > _MOST_OFFSETS or any(b[0] - a[0] < 86400 for a, b in pairwise(changes)):
        raise InputError(
            "the file's UTC offset changes too often to tell the local time; "
            "name the zone, as in --timezone Europe/Berlin"
        )

    # Written as TZif (RFC 8536), so that zoneinfo deals with repeated and skipped hours.
    def block(changes: list[tuple[int, int]]) -> bytes:
        return b"".join(
            (
                struct.pack(">5s15x6l", b"TZif2", 0, 0, 0, len(changes), len(kinds), 1),
                *(struct.pack(">q", time) for time, _ in changes),
                bytes(kinds.index(offset) for _, offset in changes),
                *(struct.pack(">lBB", offset, 0, 0) for offset in kinds),
                b"\0",
            )
        )

    # zoneinfo takes the last offset of a zone without changes, and then there is only one.
    data = block([]) + block(changes) + b"\n\n"
    return ZoneInfo.from_file(io.BytesIO(data), key="the recording's own time zone")
