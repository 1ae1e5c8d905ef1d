"""Axivity `.cwa` and GENEActiv `.bin`, decoded by actfast, which is the optional extra `raw`.

actfast holds a whole file in memory, and takes only a path. So it is given one part at a time: a
temporary file of the header and some pages.
"""

import re
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from ingest.files.content import BLOCK_BYTES, Content
from ingest.files.extras import optional_library
from ingest.files.formats.geneactiv import stated_offset, stated_rate
from ingest.files.options import FileOptions
from ingest.files.readings import Readings
from ingest.files.sample_blocks import Block, read_blocks
from stream_scoring.errors import InputError
from stream_scoring.operators import Floats

_CWA_HEADER_BYTES, _CWA_PAGE_BYTES, _CWA_RATE_BYTE = 1024, 512, 36
_BIN_PAGE_START = b"Recorded Data"
_BIN_PAGE = re.compile(rb"Recorded Data\r?\n(?:[ -~]*\r?\n){8}(?:[0-9A-Fa-f]{12})+(?:\r?\n|\Z)")
_MAX_DRIFT = 0.1  # of the true sample rate from the stated one


def is_cwa(head: bytes) -> bool:
    return head.startswith(b"MD\xfc\x03")


def is_geneactiv_bin(head: bytes) -> bool:
    return head.startswith(b"Device Identity") and b"\nDevice Type:" in head[:200]


def read_cwa(content: Content, options: FileOptions, zone: ZoneInfo | None) -> Readings:
    header = content.head[:_CWA_HEADER_BYTES]
    if len(header) < _CWA_HEADER_BYTES:
        raise InputError("is an Axivity file that is cut short")
    rate_hz = 3200 / 2 ** (15 - header[_CWA_RATE_BYTE] % 16)
    return _read(_cwa_parts(content.blocks()), header, options, zone, rate_hz)


def read_geneactiv_bin(content: Content, options: FileOptions, zone: ZoneInfo | None) -> Readings:
    header, _, _ = content.head.partition(_BIN_PAGE_START)
    properties = header.decode("latin-1")
    rate_hz = stated_rate(properties)
    if not rate_hz:
        raise InputError("is a GENEActiv file whose header is damaged or cut short")
    # actfast refuses a subject's notes that are not UTF-8, and reserves memory for every page.
    header = re.sub(rb"(?<=Number of Pages:)\d+", b"1", re.sub(rb"[\x80-\xff]", b"?", header))
    parts = _bin_parts(content.blocks())
    return _read(parts, header, options, zone, rate_hz, stated_offset(properties))


def _cwa_parts(blocks: Iterable[bytes]) -> Iterator[tuple[list[bytes], int]]:
    """The intact pages of each block, and how many it had. A page's words add up to zero."""
    for number, block in enumerate(blocks):
        starts = range(0 if number else _CWA_HEADER_BYTES, len(block), _CWA_PAGE_BYTES)
        pages = [block[start : start + _CWA_PAGE_BYTES] for start in starts]
        pages = [page for page in pages if page.strip(b"\0\xff")]  # others were never written
        yield [page for page in pages if _is_intact(page)], len(pages)


def _is_intact(page: bytes) -> bool:
    is_whole = len(page) == _CWA_PAGE_BYTES and page.startswith(b"AX")
    return is_whole and not np.frombuffer(page, "<u2").sum(dtype=np.uint16)


def _bin_parts(blocks: Iterable[bytes]) -> Iterator[tuple[list[bytes], int]]:
    rest = b""
    for block in blocks:
        whole, start, rest = (rest + block).rpartition(_BIN_PAGE_START)
        rest = (start + rest)[:BLOCK_BYTES]
        yield _BIN_PAGE.findall(whole), whole.count(_BIN_PAGE_START)
    yield _BIN_PAGE.findall(rest[: rest.rfind(b"\n") + 1]), rest.count(_BIN_PAGE_START)


def _read(
    parts: Iterable[tuple[list[bytes], int]],
    header: bytes,
    options: FileOptions,
    zone: ZoneInfo | None,
    rate_hz: float,
    offset: int | None = None,
) -> Readings:
    actfast = optional_library("actfast", "raw", "reading .cwa and .bin files")
    stored = decoded = 0

    def decode(pages: list[bytes], path: Path) -> Iterator[Block]:
        """actfast stops at a page that it cannot read, so go on after that one."""
        nonlocal decoded
        while pages:
            path.write_bytes(b"".join([header, *pages]))
            try:
                tables = actfast.read(path, lenient=True)["timeseries"]
            except ValueError:  # its message may quote the header, and so a name
                raise InputError("has a header or a first page that is damaged") from None
            read = len(tables["low_frequency"]["datetime"])
            if len(tables["high_frequency"]["datetime"]):
                decoded += read
                yield _block(tables["high_frequency"], tables["low_frequency"], rate_hz)
            pages = pages[read + 1 :]

    def blocks(path: Path) -> Iterator[Block]:
        nonlocal stored
        for pages, found in parts:
            stored += found
            yield from decode(pages, path)

    with tempfile.TemporaryDirectory() as folder:  # which only this user can open
        readings = read_blocks(blocks(Path(folder, "part")), options, zone, rate_hz, offset)
    if decoded < stored:
        readings.notes.append(
            f"{stored - decoded:,} of its {stored:,} pages are damaged or cut short, and left out"
        )
    return readings


def _block(samples: dict[str, Any], pages: dict[str, Any], rate_hz: float) -> Block:
    page_times = pages["datetime"] / 1e9
    times = _without_steps(samples["datetime"] / 1e9, page_times, rate_hz)
    sensors = [samples[name] for name in ("acceleration", "gyroscope") if name in samples]
    channels = {"temperature": (page_times, pages["temperature"].astype(np.float64))}
    # Only a GENEActiv has these for each sample. An Axivity's light is not in lux.
    for name, own in (("light", "light"), ("marker", "button_state")):
        if own in samples:
            channels[name] = times, samples[own].astype(np.float64)
    return Block(times, np.hstack(sensors).astype(np.float64), channels)


def _without_steps(times: Floats, page_times: Floats, rate_hz: float) -> Floats:
    """Spread each page's samples evenly up to the next page, as the true rate is a little off."""
    size, remainder = divmod(len(times), len(page_times))
    if remainder:
        return times
    steps = np.diff(page_times, append=np.inf) / size
    steps[np.abs(steps * rate_hz - 1) > _MAX_DRIFT] = 1 / rate_hz
    spread: Floats = (page_times[:, None] + steps[:, None] * np.arange(size)).ravel()
    return spread
