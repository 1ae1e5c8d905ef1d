"""The service's own clocks. They stand still while it is down, and ignore the wall clock."""

import time
from typing import NamedTuple

from storage.journal import Db, get_meta, set_meta


class Now(NamedTuple):
    wall: float
    uptime: float  # seconds that the service has run, over all its starts
    listening: float  # the part of those in which it could receive data; grace is measured on it


class Clock:
    """Stopped until `run` is called, which is what a command beside the service wants."""

    def __init__(self, db: Db) -> None:
        self._base = Now(0, get_meta(db, "uptime") or 0.0, get_meta(db, "listening") or 0.0)
        self._since: tuple[float, Now, bool] | None = None

    def run(self, *, listening: bool) -> None:
        self._since = (time.monotonic(), self.now(), listening)

    def now(self) -> Now:
        if self._since is None:
            return self._base._replace(wall=time.time())
        since, then, listening = self._since
        passed = time.monotonic() - since
        return Now(time.time(), then.uptime + passed, then.listening + passed * listening)

    def save(self, db: Db, now: Now) -> None:
        if self._since is not None:
            set_meta(db, "uptime", now.uptime)
            set_meta(db, "listening", now.listening)
