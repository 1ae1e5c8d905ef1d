"""What the embedded broker's disk and log say of its health."""

import re
import shutil
import time
from pathlib import Path

from ingest.broker.link import BrokerError

MIN_FREE_BYTES = 2**20

# After one of these the server runs on, but stores nothing more.
_BROKEN = re.compile(
    rb"^\S+ \S+ \S+ \[(?:ERR|WRN)\] (?:JetStream|Filestore)[^\n]*"
    rb"(?i:critical write error|will be disabled|out of resources|no space left|: write /)",
    re.MULTILINE,
)
_CROWDED = b" - maximum connections exceeded\n"
_CROWDED_SECONDS = 60


class Vitals:
    """For one run of the server."""

    def __init__(self, log: Path, max_connections: int) -> None:
        self._log, self._max_connections = log, max_connections
        self._read_to, self._crowded_until = 0, 0.0

    def check_room(self) -> None:
        """A server that starts on a full disk may fail to open its queue."""
        folder = self._log.parent
        if shutil.disk_usage(folder if folder.exists() else folder.parent).free < MIN_FREE_BYTES:
            raise BrokerError("the disk is full")

    def problem(self) -> str | None:
        """Raises BrokerError for what only a restart mends."""
        self.check_room()  # since the log cannot tell of a disk that has no room for it
        news = self._news()
        if _BROKEN.search(news):
            raise BrokerError("it could not write to its disk")
        if _CROWDED in news:
            self._crowded_until = time.monotonic() + _CROWDED_SECONDS
        if time.monotonic() < self._crowded_until:
            return f"the embedded broker refuses connections past its {self._max_connections:,}"
        return None

    def _news(self) -> bytes:
        try:
            with self._log.open("rb") as log:
                has_rotated = log.seek(0, 2) < self._read_to
                log.seek(0 if has_rotated else self._read_to)
                news = log.read()
                self._read_to = log.tell()
        except OSError:
            return b""
        return news
