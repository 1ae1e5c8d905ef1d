"""What one call to the engine did for one subject, as the few bytes that the log keeps of it."""

from collections.abc import Sequence
from struct import Struct
from typing import NamedTuple

import msgpack
import numpy as np
from numpy.typing import NDArray

from storage.encoding.rows import NONE, Changes, Code, Finals, Rows, packed_features, permille
from stream_scoring.engine.columns import floats_of
from stream_scoring.engine.events import FinalRun, Update
from stream_scoring.epochs import Epoch
from stream_scoring.operators import Floats

_EPOCH = np.dtype(
    [("time", "<u4"), ("count", "<f8"), ("codes", "u1", 2), ("permilles", "<i2", 2)]
)  # the codes are the length, and the states: sleep, rest << 2 and warming_up << 4
_FINAL = np.dtype([("time", "<u4"), ("track_and_state", "u1"), ("permille", "<i2")])
_EPOCH_FIELDS = Struct("<IdBBhh")
_pack_epoch, _pack_final = _EPOCH_FIELDS.pack, Struct("<IBh").pack
_NO_READINGS = Epoch(0, 0, None)[3:]
_NAN = float("nan")
_MOST_PACKED_SINGLY = 64


class Entry(NamedTuple):
    epochs: bytes | bytearray
    finals: bytes | bytearray
    extras: bytes | bytearray  # further readings and stages, of the epochs that have any


def encode(update: Update) -> Entry:
    if len(update.provisionals) > _MOST_PACKED_SINGLY:
        return _encode_columns(update)
    epochs, finals, extras = bytearray(), bytearray(), bytearray()  # SQLite binds these fastest
    for epoch, sleep, rest, probability, rest_probability, warming_up, stage in update.provisionals:
        epochs += _pack_epoch(
            epoch.time,
            _NAN if epoch.count is None else epoch.count,
            epoch.seconds,
            sleep | rest << 2 | warming_up << 4,
            permille(probability),
            permille(rest_probability),
        )
        if stage is not None or epoch[3:] != _NO_READINGS:
            extras += _pack_extras(epoch, stage)
    for track, time, seconds, states, probabilities in update.finals:
        for state, probability in zip(states, probabilities, strict=True):
            finals += _pack_final(time, track << 4 | state, permille(probability))
            time += seconds
    return Entry(epochs, finals, extras)


def _encode_columns(update: Update) -> Entry:
    """The same bytes, sooner for a long update."""
    epochs, sleep, rest, *probabilities, warming_up, stages = zip(*update.provisionals, strict=True)
    times, seconds, counts, *readings = zip(*epochs, strict=True)
    rows = np.empty(len(epochs), _EPOCH)
    rows["time"], rows["count"] = times, floats_of(counts)
    states = _small(sleep) | _small(rest) << 2 | _small(warming_up) << 4
    rows["codes"].T[:] = _small(seconds), states
    rows["permilles"].T[:] = [_permilles(each) for each in probabilities]
    extras = b""
    if any(column.count(None) < len(column) for column in (stages, *readings)):
        pairs = zip(epochs, stages, strict=True)
        extras = b"".join(
            _pack_extras(epoch, stage)
            for epoch, stage in pairs
            if stage is not None or epoch[3:] != _NO_READINGS
        )
    return Entry(rows.tobytes(), b"".join(map(_pack_run, update.finals)), extras)


def _pack_run(run: FinalRun) -> bytes:
    finals = np.empty(len(run.states), _FINAL)
    finals["time"] = np.arange(run.start, run.end, run.epoch_seconds)
    finals["track_and_state"] = int(run.track) << 4 | _small(run.states)
    finals["permille"] = _permilles(run.probabilities)
    return finals.tobytes()


def _small(values: Sequence[int]) -> NDArray[np.uint8]:
    return np.frombuffer(bytes(values), np.uint8)


def _permilles(probabilities: Sequence[float | None]) -> Floats:
    values = floats_of(probabilities)
    return np.where(np.isnan(values), NONE, np.floor(values * 1000 + 0.5))


def _pack_extras(epoch: Epoch, stage: int | None) -> bytes:
    features = None if epoch.features is None else packed_features(epoch.features)
    packed: bytes = msgpack.packb((epoch.time, stage, *epoch[3:-1], features))
    return packed


def holds_all(entries: Sequence[Entry], epochs: Sequence[Epoch]) -> bool:
    """Whether each of the epochs is there, with the same length and count."""
    packed = b"".join(entry[0] for entry in entries)
    logged = {fields[:3] for fields in _EPOCH_FIELDS.iter_unpack(packed)}
    return all((epoch.time, epoch.count, epoch.seconds) in logged for epoch in epochs)


def decode(entries: Sequence[Entry]) -> Changes:
    """Oldest first."""
    if not entries:
        return Changes()
    packed_epochs, packed_finals, extras = map(b"".join, zip(*entries, strict=True))
    epochs, finals = np.frombuffer(packed_epochs, _EPOCH), np.frombuffer(packed_finals, _FINAL)
    rows = Rows.blank(epochs["time"].astype(np.int64))
    rows.readings[0] = epochs["count"]
    codes, (seconds, states) = rows.codes, epochs["codes"].T
    codes[Code.SECONDS], codes[Code.WARMING_UP] = seconds, states >> 4
    codes[Code.PROVISIONAL], codes[Code.REST_PROVISIONAL] = states & 3, states >> 2 & 3
    codes[Code.PROVISIONAL_PERMILLE : Code.FINAL_PERMILLE] = epochs["permilles"].T
    rows = rows.in_order()
    if extras:
        _add_extras(rows, extras)
    both = finals["track_and_state"]
    return Changes(rows, Finals(finals["time"], both >> 4, both & 15, finals["permille"]))


def _add_extras(rows: Rows, extras: bytes) -> None:
    unpacker = msgpack.Unpacker(max_buffer_size=len(extras))
    unpacker.feed(extras)
    times, *columns, features = zip(*unpacker, strict=True)
    places, values = rows.time.searchsorted(times), np.array(columns, np.float64)
    for code, column in zip(_EXTRA_CODES, np.nan_to_num(values[:3], nan=NONE), strict=True):
        rows.codes[code, places] = column
    rows.readings[1:, places] = values[3:]
    rows.features = {time: each for time, each in zip(times, features, strict=True) if each}


_EXTRA_CODES = Code.STAGE_PROVISIONAL, Code.OFF_WRIST, Code.MARKER
