"""From a file's bytes to its text, however it was saved."""

import codecs
from collections.abc import Iterable, Iterator
from pathlib import Path

from ingest.files.content import read_bytes
from ingest.files.limits import MAX_LINE_CHARACTERS, check_rows
from stream_scoring.errors import InputError

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path) -> str:
    return decode(read_bytes(path))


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


def decode_head(data: bytes) -> str:
    """The start of a file, which may end anywhere, or not be text at all."""
    return _cleaned(data.decode(_encoding(data), errors="replace"))[:MAX_LINE_CHARACTERS]


def decode_parts(blocks: Iterable[bytes]) -> Iterator[str]:
    """A table of numbers, cut between lines. A byte that is no character becomes U+FFFD."""
    decoder, rest = None, ""
    for block in blocks:
        decoder = decoder or codecs.getincrementaldecoder(_encoding(block))(errors="replace")
        text = rest + _cleaned(decoder.decode(block))
        end = text.rfind("\n") + 1 or text.rfind("\r", 0, -1) + 1 or len(text)
        yield text[:end]
        rest = text[end:]
    yield rest


def _cleaned(text: str) -> str:
    # GENEActiv pads its header's fields with NUL.
    return text.replace("\0", "").replace("\x1a", "").replace("\ufeff", "")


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
