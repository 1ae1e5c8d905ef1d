"""A block: up to a day of one subject's rows, compressed column by column, without loss."""

import zlib
from typing import Any

import msgpack
import numpy as np

from storage.encoding.rows import Code, Rows
from stream_scoring.operators import Floats, Ints

MAX_ROWS = 1440
_STATES, _PERMILLES = slice(Code.PROVISIONAL_PERMILLE), slice(Code.PROVISIONAL_PERMILLE, None)
_MOST_DECIMALS = 3


def summarised(rows: Rows) -> tuple[int, int, int | None, bytes]:
    """The first time, the last, the last of late data, and the block."""
    late = rows.time[rows.codes[Code.LATE] > 0]
    return int(rows.time[0]), int(rows.time[-1]), int(late[-1]) if len(late) else None, encode(rows)


def encode(rows: Rows) -> bytes:
    steps = np.diff(rows.time, prepend=0)
    changes = np.flatnonzero(np.diff(steps, prepend=-1))
    block: bytes = msgpack.packb(
        (
            (steps[changes].tolist(), np.diff(changes, append=len(rows)).tolist()),
            _deflate(rows.codes[_STATES].astype(np.int8).tobytes()),
            _pack_integers(np.diff(rows.codes[_PERMILLES].ravel(), prepend=0)),
            [_pack_readings(values) for values in rows.readings],
            rows.features and zlib.compress(msgpack.packb([*rows.features.items()]), 1),
        )
    )
    return block


def decode(block: bytes, *, with_probabilities: bool = True) -> Rows:
    """Leaving the probabilities out halves the time."""
    (steps, repeats), states, permilles, readings, features = msgpack.unpackb(block)
    rows = Rows.blank(np.repeat(steps, repeats).cumsum())
    size = len(rows)
    rows.codes[_STATES] = np.frombuffer(_inflate(states), np.int8).reshape(-1, size)
    if with_probabilities:
        rows.codes[_PERMILLES] = _unpack_integers(permilles).cumsum().reshape(-1, size)
    for place, packed in enumerate(readings):
        if packed:
            rows.readings[place] = _unpack_readings(*packed)
    if features:
        rows.features = dict(msgpack.unpackb(zlib.decompress(features)))
    return rows


def _pack_readings(values: Floats) -> tuple[int | None, Any] | None:
    """As whole numbers if a few decimals give them back exactly, with 0 for an absent one."""
    is_absent = np.isnan(values)
    if is_absent.all():
        return None
    known = np.where(is_absent, 0, values)
    for decimals in range(_MOST_DECIMALS + 1):
        whole = np.rint(known * 10**decimals)
        if (whole / 10**decimals == known).all() and np.abs(whole).max() < 2**53:
            return decimals, _pack_integers((whole + (whole >= 0)).astype(np.int64) * ~is_absent)
    return None, _pack_planes(values.astype("<f8"))


def _unpack_readings(decimals: int | None, packed: Any) -> Floats:
    if decimals is None:
        return _unpack_planes(packed).view("<f8")
    shifted = _unpack_integers(packed)
    return np.where(shifted == 0, np.nan, (shifted - (shifted > 0)) / 10**decimals)


def _pack_integers(values: Ints) -> list[bytes]:
    """Zigzag coded, so that small ones of either sign need few bytes."""
    zigzag = (values << 1) ^ (values >> 63)
    return _pack_planes(zigzag.astype("<i8"), -(-int(zigzag.max()).bit_length() // 8) or 1)


def _unpack_integers(packed: list[bytes]) -> Ints:
    zigzag = _unpack_planes(packed)
    return (zigzag >> 1) ^ -(zigzag & 1)


def _pack_planes(values: Any, width: int = 8) -> list[bytes]:
    """Every value's first byte, then every second byte: each plane has statistics of its own."""
    planes = values.view(np.uint8).reshape(-1, 8).T
    return [_deflate(plane.tobytes()) for plane in planes[:width]]


def _unpack_planes(packed: list[bytes]) -> Ints:
    planes = [np.frombuffer(_inflate(plane), np.uint8) for plane in packed]
    values = np.zeros((len(planes[0]), 8), np.uint8)
    for place, plane in enumerate(planes):
        values[:, place] = plane
    return values.view("<i8").ravel()


def _deflate(data: bytes) -> bytes:
    # These columns repeat a value or nothing, so a search for longer matches only takes time.
    compressor = zlib.compressobj(1, wbits=-9, memLevel=6, strategy=zlib.Z_RLE)
    return compressor.compress(data) + compressor.flush()


def _inflate(data: bytes) -> bytes:
    return zlib.decompress(data, wbits=-9)
