"""ActiGraph `.gt3x`: a zip archive whose `log.bin` has a record of samples for each second.

It follows github.com/actigraph/GT3X-File-Format. No library under a permissive licence reads it
whole: actfast knows neither the records of a GT9X Link nor idle sleep mode.
"""

import re
import struct
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from zoneinfo import ZoneInfo

import numpy as np

from ingest.files.content import BLOCK_BYTES, OnProgress
from ingest.files.limits import MAX_RAW_BYTES, MAX_RAW_EPOCHS, check_unpacked_size
from ingest.files.options import FileOptions
from ingest.files.readings import Readings
from ingest.files.sample_blocks import Block, read_blocks
from ingest.files.timestamps import utc_offset
from stream_scoring.errors import InputError
from stream_scoring.operators import Floats

_RECORD = struct.Struct("<BBIH")  # separator, type, local time, and the size of the payload
_SEPARATOR = b"\x1e"
_ACTIVITY, _EVENT, _LUX, _PARAMETERS, _ACTIVITY2 = 0, 3, 5, 21, 26
_IDLE_BEGINS = b"\x08"
_FEATURES, _IDLE_SLEEP_BIT = b"\1\0\2\0", 4  # a parameter's address and id, and one of its bits
_UNIX_TICKS = 621_355_968_000_000_000
_BLOCK_SECONDS = 3600


def is_gt3x(archive: zipfile.ZipFile) -> bool:
    names = archive.namelist()
    return "info.txt" in names and ("log.bin" in names or "activity.bin" in names)


def read_gt3x(
    archive: zipfile.ZipFile, options: FileOptions, zone: ZoneInfo | None, report: OnProgress
) -> Readings:
    if "log.bin" not in archive.namelist():
        raise InputError("is a .gt3x file of firmware 2.5 or older; export it from ActiLife as CSV")
    member = archive.getinfo("log.bin")
    check_unpacked_size(member.file_size, member.compress_size, MAX_RAW_BYTES)
    try:
        with archive.open("info.txt") as file:
            info = dict(re.findall(r"(.+?): *(.*?)\r?$", file.read(2**16).decode("latin-1"), re.M))
        log = _Log(info)
        blocks = log.blocks(_unpacked(archive, report))
        readings = read_blocks(blocks, options, zone, log.rate_hz, _stated_offset(info))
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError):
        raise InputError("is a .gt3x file that is damaged or cut short") from None
    if log.damaged:
        readings.notes.append(f"is damaged or cut short in {log.damaged:,} place(s), left out")
    return readings


def _stated_offset(info: dict[str, str]) -> int | None:
    written = info.get("TimeZone", "")
    with suppress(ValueError):
        return int(utc_offset(written if written[:1] in "+-" else f"+{written}"))
    return None


def _unpacked(archive: zipfile.ZipFile, report: OnProgress) -> Iterator[bytes]:
    with archive.open("log.bin") as file:
        while block := file.read(BLOCK_BYTES):
            if file.tell() > BLOCK_BYTES:
                report(file.tell() / archive.getinfo("log.bin").file_size)
            yield block


class _Log:
    """The records as samples.

    In idle sleep mode a still device writes nothing, so its last sample is repeated, as ActiLife
    does. Time on a USB cable, or after a damaged record, is missing.
    """

    def __init__(self, info: dict[str, str]) -> None:
        default_scale = "341" if info.get("Serial Number", "")[:3] in ("NEO", "CLE") else "256"
        try:
            self.rate_hz = int(info["Sample Rate"])
            self._scale = float(info.get("Acceleration Scale", default_scale).replace(",", "."))
            self._end = (int(info.get("Last Sample Time", 0)) - _UNIX_TICKS) // 10**7
            if not (0 < self.rate_hz <= 1000 and self._scale >= 1):
                raise ValueError
        except (KeyError, ValueError):
            raise InputError("is a .gt3x file without a valid sample rate or scale") from None
        self._sizes: dict[int | None, int] = {
            _ACTIVITY: (9 * self.rate_hz + 1) // 2,
            _ACTIVITY2: 6 * self.rate_hz,
        }
        self._may_idle = False
        self.damaged = 0

    def blocks(self, data: Iterable[bytes]) -> Iterator[Block]:
        times: list[int] = []
        seconds: list[Floats] = []
        lux: list[tuple[int, int]] = []
        for time, values in self._seconds(data, lux):
            times.append(time)
            seconds.append(values)
            if len(times) == _BLOCK_SECONDS:
                yield self._block(times, seconds, lux)
                times, seconds, lux[:] = [], [], []
        if times:
            yield self._block(times, seconds, lux)

    def _block(self, times: list[int], seconds: list[Floats], lux: list[tuple[int, int]]) -> Block:
        sample_times = np.add.outer(times, np.arange(self.rate_hz) / self.rate_hz).ravel()
        lux_times, levels = np.array(lux, np.float64).reshape(-1, 2).T
        channels = {"light": (lux_times, levels)} if lux else {}
        return Block(sample_times, np.concatenate(seconds) / self._scale, channels)

    def _seconds(
        self, data: Iterable[bytes], lux: list[tuple[int, int]]
    ) -> Iterator[tuple[int, Floats]]:
        last: Floats | None = None  # None where what follows is not known to be stillness
        next_time = latest = 0

        def idle_until(time: int) -> Iterator[tuple[int, Floats]]:
            if last is not None and self._may_idle and 0 < time - next_time < 30 * MAX_RAW_EPOCHS:
                still = np.tile(last[-1], (self.rate_hz, 1))
                yield from ((second, still) for second in range(next_time, time))

        for kind, time, payload in self._records(data):
            latest = max(latest, time)
            if len(payload) == self._sizes.get(kind):
                yield from idle_until(time)
                last, next_time = self._samples(kind, payload), time + 1
                yield time, last
            elif kind is None or kind in self._sizes:  # a record of one byte marks a USB cable
                yield from idle_until(time)
                last = None
            elif kind == _LUX and len(payload) == 2:
                lux.append((time, int.from_bytes(payload, "little")))
            elif kind == _EVENT:
                self._may_idle |= payload == _IDLE_BEGINS
            elif kind == _PARAMETERS:
                values = {
                    payload[at : at + 4]: payload[at + 4] for at in range(0, len(payload) - 7, 8)
                }
                self._may_idle |= bool(values.get(_FEATURES, 0) & _IDLE_SLEEP_BIT)
        # An idle device still logs its battery each minute, so later than that it was not running.
        yield from idle_until(min(self._end, latest + 60))

    def _records(self, data: Iterable[bytes]) -> Iterator[tuple[int | None, int, bytes]]:
        """Each record's type, time and payload. The type is None where the log is damaged."""
        rest, is_intact = b"", True
        for block in data:
            rest, place = rest + block, 0
            xors = np.bitwise_xor.accumulate(np.frombuffer(b"\0" + rest, np.uint8)).tobytes()
            while place + _RECORD.size < len(rest):
                separator, kind, time, size = _RECORD.unpack_from(rest, place)
                end = place + _RECORD.size + size + 1
                has_separator = separator == _SEPARATOR[0]
                if has_separator and end > len(rest) and len(block) == BLOCK_BYTES:
                    break
                if has_separator and end <= len(rest) and xors[place] ^ xors[end] == 0xFF:
                    yield kind, time, rest[place + _RECORD.size : end - 1]
                    place, is_intact = end, True
                    continue
                end = rest.find(_SEPARATOR, place + 1) % (len(rest) + 1)
                if is_intact and rest[place:end].strip(b"\0\xff"):  # else it is padding
                    self.damaged, is_intact = self.damaged + 1, False
                    yield None, 0, b""
                place = end
            rest = rest[place:]

    def _samples(self, kind: int | None, payload: bytes) -> Floats:
        if kind == _ACTIVITY2:
            return np.frombuffer(payload, "<i2").reshape(-1, 3).astype(np.float64)
        # Twelve bits for each value, in the order y, x, z.
        padded = payload + bytes(-len(payload) % 3)
        high, middle, low = np.frombuffer(padded, np.uint8).astype(np.int64).reshape(-1, 3).T
        values = np.column_stack([high << 4 | middle >> 4, (middle & 15) << 8 | low]).ravel()
        signed = (values[: 3 * self.rate_hz] ^ 2048) - 2048
        return signed.reshape(-1, 3)[:, [1, 0, 2]].astype(np.float64)
