"""From a file's bytes to its text, however it was saved."""

import codecs
import gzip
import io
import zlib
from collections.abc import Iterator
from pathlib import Path

from ingest.files.limits import (
    MAX_FILE_BYTES,
    MAX_LINE_CHARACTERS,
    check_rows,
    check_unpacked_size,
    unpacking_limit,
)
from stream_scoring.errors import InputError

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path) -> str:
    return decode(read_bytes(path))


def read_bytes(path: Path) -> bytes:
    """The file's content, unpacked if it is gzipped."""
    try:
        with path.open("rb") as file:
            is_too_large = path.stat().st_size > MAX_FILE_BYTES
            data = b"" if is_too_large else file.read(MAX_FILE_BYTES + 1)  # a pipe has no size
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    if is_too_large or len(data) > MAX_FILE_BYTES:
        raise InputError(f"is larger than the limit of {MAX_FILE_BYTES // 2**20} MiB")
    return _gunzip(data) if data.startswith(b"\x1f\x8b") else data


def _gunzip(packed: bytes) -> bytes:
    try:
        data = gzip.GzipFile(fileobj=io.BytesIO(packed)).read(unpacking_limit(len(packed)) + 1)
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise InputError("the gzip data is damaged or cut short") from None
    check_unpacked_size(len(data), len(packed))
    return data


def decode(data: bytes) -> str:
    try:
        text = data.decode(_encoding(data))
    except UnicodeDecodeError as error:
        if error.encoding != "utf-8":
            raise InputError("is not a text file, or is cut short") from None
        # Times and numbers are ASCII in every Windows code page, so a wrong guess spoils neither.
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    text = text.rstrip("\0\x1a")
    if "\0" in text:
        raise InputError("is not a text file")
    # Concatenated files have a byte-order mark at the start of each part.
    return text.replace("\ufeff", "")


def _encoding(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    start = data[:400]
    if start[1::2].count(0) > len(start) // 3:
        return "utf-16-le"
    if start[::2].count(0) > len(start) // 3:
        return "utf-16-be"
    return "utf-8"


def lines_of(text: str) -> Iterator[str]:
    """Each line, without its ending. Only a block of them is in memory at a time."""
    ending = "\n" if "\n" in text[:MAX_LINE_CHARACTERS] else "\r"
    check_rows(text.count(ending) // 2)  # every other line may be blank
    start = 0
    while start < len(text):
        end = text.find(ending, start + MAX_LINE_CHARACTERS) + 1 or len(text)
        block = text[start:end].replace("\r\n", "\n").replace("\r", "\n")
        for line in block.removesuffix("\n").split("\n"):
            if len(line) > MAX_LINE_CHARACTERS:
                raise InputError(
                    f"has a line longer than the limit of {MAX_LINE_CHARACTERS:,} characters"
                )
            yield line
        start = end
