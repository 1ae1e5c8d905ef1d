"""What the embedded broker's disk and log say of its health."""

import re
import shutil
import time
from pathlib import Path

from ingest.broker.config import CONFIG_FILE
from ingest.broker.errors import BrokerError

MIN_FREE_BYTES = 2**20

# After one of these the server runs on, but stores nothing more.
_BROKEN = re.compile(
    rb"^\S+ \S+ \S+ \[(?:ERR|WRN)\] (?:JetStream|Filestore)[^\n]*"
    rb"(?i:critical write error|will be disabled|out of resources|no space left|: write /)",
    re.MULTILINE,
)
_AT_LIMIT = b" - maximum connections exceeded\n"
_AT_LIMIT_SECONDS = 60


class BrokerHealth:
    """For one run of the server."""

    def __init__(self, log: Path, max_connections: int) -> None:
        self._log, self._max_connections = log, max_connections
        self._read_to, self._at_limit_until = 0, 0.0

    def check_room(self) -> None:
        """A server that starts on a full disk may fail to open its queue."""
        folder = self._log.parent
        if shutil.disk_usage(folder if folder.exists() else folder.parent).free < MIN_FREE_BYTES:
            raise BrokerError("the disk is full")

    def problem(self) -> str | None:
        """Raises BrokerError for a fault that needs a restart."""
        self.check_room()  # a full disk cannot be logged
        if not all(self._log.with_name(name).exists() for name in (CONFIG_FILE, "jetstream")):
            raise BrokerError("its store was deleted")
        lines = self._new_log_lines()
        if _BROKEN.search(lines):
            raise BrokerError("it could not write to its disk")
        if _AT_LIMIT in lines:
            self._at_limit_until = time.monotonic() + _AT_LIMIT_SECONDS
        if time.monotonic() < self._at_limit_until:
            return f"the embedded broker refuses connections past its {self._max_connections:,}"
        return None

    def _new_log_lines(self) -> bytes:
        try:
            with self._log.open("rb") as log:
                has_rotated = log.seek(0, 2) < self._read_to
                log.seek(0 if has_rotated else self._read_to)
                lines = log.read()
                self._read_to = log.tell()
        except OSError:
            return b""
        return lines
