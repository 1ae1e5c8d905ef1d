"""A block: up to a day of one subject's rows, compressed column by column, without loss."""

import zlib
from typing import Any

import msgpack
import numpy as np
from numpy.typing import NDArray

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
    block: bytes = msgpack.packb(
        (
            _pack_runs(np.diff(rows.time, prepend=0), "<i8"),
            _pack_runs(rows.codes[_STATES].ravel(), "<i2"),
            _pack_integers(np.diff(rows.codes[_PERMILLES].ravel(), prepend=0)),
            [_pack_readings(values) for values in rows.readings],
            rows.features and zlib.compress(msgpack.packb([*rows.features.items()]), 1),
        )
    )
    return block


def decode(block: bytes, *, with_probabilities: bool = True, counts_only: bool = False) -> Rows:
    """Most of the time goes on the probabilities, and on any readings besides the count."""
    steps, states, permilles, readings, features = msgpack.unpackb(block)
    rows = Rows.blank(_unpack_runs(steps, "<i8").cumsum())
    size = len(rows)
    rows.codes[_STATES] = _unpack_runs(states, "<i2").reshape(-1, size)
    if with_probabilities:
        rows.codes[_PERMILLES] = _unpack_integers(permilles).cumsum().reshape(-1, size)
    for place, packed in enumerate(readings[:1] if counts_only else readings):
        if packed:
            rows.readings[place] = _unpack_readings(*packed)
    if features and not counts_only:
        rows.features = dict(msgpack.unpackb(zlib.decompress(features)))
    return rows


def _pack_runs(values: NDArray[Any], dtype: str) -> tuple[bytes, bytes]:
    """Each value that differs from the one before, and how often it stands."""
    edges = np.flatnonzero(np.concatenate([[True], values[1:] != values[:-1], [True]]))
    lengths = (edges[1:] - edges[:-1]).astype("<u2")
    return _deflate(values[edges[:-1]].astype(dtype).tobytes()), _deflate(lengths.tobytes())


def _unpack_runs(packed: list[bytes], dtype: str) -> NDArray[Any]:
    values, lengths = map(_inflate, packed)
    return np.frombuffer(values, dtype).repeat(np.frombuffer(lengths, "<u2"))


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
    values: Floats = (shifted - (shifted > 0)) / 10.0**decimals
    values[shifted == 0] = np.nan
    return values


def _pack_integers(values: Ints) -> list[bytes]:
    """Zigzag coded, so that small ones of either sign need few bytes."""
    zigzag = (values << 1) ^ (values >> 63)
    return _pack_planes(zigzag.astype("<i8"), -(-int(zigzag.max()).bit_length() // 8) or 1)


def _unpack_integers(packed: list[bytes]) -> Ints:
    zigzag = _unpack_planes(packed)
    return (zigzag >> 1) ^ -(zigzag & 1)


def _pack_planes(values: NDArray[Any], width: int = 8) -> list[bytes]:
    """Every value's first byte, then every second byte: each plane has statistics of its own."""
    planes = values.view(np.uint8).reshape(-1, 8).T
    return [_deflate(plane.tobytes()) for plane in planes[:width]]


def _unpack_planes(packed: list[bytes]) -> Ints:
    planes = [_inflate(plane) for plane in packed]
    values = bytearray(8 * len(planes[0]))
    for place, plane in enumerate(planes):
        values[place::8] = plane
    return np.frombuffer(values, "<i8")


def _deflate(data: bytes) -> bytes:
    # These columns repeat a value or nothing, so a search for longer matches only takes time.
    compressor = zlib.compressobj(1, wbits=-9, memLevel=6, strategy=zlib.Z_RLE)
    return compressor.compress(data) + compressor.flush()


def _inflate(data: bytes) -> bytes:
    return zlib.decompress(data, wbits=-9)
