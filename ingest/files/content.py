"""A file's bytes, unpacked if it is gzipped: whole, or in blocks where that would be too much."""

import gzip
import io
import os
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from ingest.files.limits import MAX_FILE_BYTES, MAX_RAW_BYTES, check_unpacked_size, unpacking_limit
from stream_scoring.errors import InputError

OnProgress = Callable[[float], None]  # takes the share of the file that has been read

BLOCK_BYTES = 4 * 2**20
_HEAD_BYTES = 2**17


class Content:
    """`head` tells the format. The rest can be read once, so a pipe will do."""

    def __init__(self, file: io.BufferedReader, on_progress: OnProgress | None = None) -> None:
        self._file, self._on_progress = file, on_progress
        self._size = os.fstat(file.fileno()).st_size  # 0 for a pipe
        self._is_packed = file.peek(2).startswith(b"\x1f\x8b")
        self._stream = gzip.GzipFile(fileobj=file) if self._is_packed else file
        self.head = self._read(_HEAD_BYTES)

    def whole(self) -> bytes:
        if self._size <= MAX_FILE_BYTES:
            limit = unpacking_limit(self._size) if self._is_packed else MAX_FILE_BYTES
            data = self.head + self._read(limit + 1 - len(self.head))
            if self._is_packed:
                check_unpacked_size(len(data), self._size)
            if len(data) <= MAX_FILE_BYTES:
                return data
        raise InputError(f"is larger than the limit of {MAX_FILE_BYTES // 2**20} MiB")

    def blocks(self) -> Iterator[bytes]:
        """The whole content, for raw acceleration, which may be larger than memory."""
        block, total = self.head + self._read(BLOCK_BYTES), 0
        while block:
            total += len(block)
            if max(total, self._size) > MAX_RAW_BYTES:
                raise InputError(f"is larger than the limit of {MAX_RAW_BYTES // 2**30} GiB")
            if self._is_packed:
                check_unpacked_size(total, self._size, MAX_RAW_BYTES)
            yield block
            if (block := self._read(BLOCK_BYTES)) and self._size:
                self.report(self._file.tell() / self._size)

    def seekable(self) -> BinaryIO:
        """For a zip archive, whose index is at its end."""
        return self._file if self._size and not self._is_packed else io.BytesIO(self.whole())

    def report(self, share: float) -> None:
        if self._on_progress:
            self._on_progress(share)

    def _read(self, size: int) -> bytes:
        try:
            return self._stream.read(size)
        except (gzip.BadGzipFile, EOFError, zlib.error):
            raise InputError("the gzip data is damaged or cut short") from None


@contextmanager
def open_content(path: Path, on_progress: OnProgress | None = None) -> Iterator[Content]:
    try:
        with path.open("rb") as file:
            yield Content(file, on_progress)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None


def read_bytes(path: Path) -> bytes:
    with open_content(path) as content:
        return content.whole()
