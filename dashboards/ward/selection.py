"""Selects a board's subjects: at most MAX_ROWS, however many residents there are."""

import time
from typing import NamedTuple

from storage.journal import Db
from storage.queries import listings

MAX_ROWS = 1000
# Counting and searching read every resident, so their results are cached.
_CACHE_SECONDS = 30
_CACHE_PER_SECOND_OF_WORK = 300


class Selection(NamedTuple):
    sites: tuple[str, ...] | None = None  # None: all
    search: str = ""
    only: int | None = None  # one subject's key


class Members(NamedTuple):
    keys: list[int]
    total: int | None = None  # how many the sites have, if that is more than a board holds
    hides_alerts: bool = False  # more subjects have an open alert than fit


class Selector:
    def __init__(self, selection: Selection) -> None:
        self._selection = selection
        self._total, self._found, self._expires = 0, list[int](), 0.0

    def select(self, db: Db) -> Members:
        """Where not all fit, those with an alert come first, and then those searched for."""
        sites, search, only = self._selection
        if only is not None:
            return Members([only])
        first = listings.watched(db, sites, MAX_ROWS + 1)
        if len(first) <= MAX_ROWS:
            return Members(first)
        if time.monotonic() >= self._expires:
            began = time.thread_time()
            self._total = listings.count_watched_at(db, sites)
            self._found = listings.search(db, sites, search, MAX_ROWS // 2) if search else []
            earned = _CACHE_PER_SECOND_OF_WORK * (time.thread_time() - began)
            self._expires = time.monotonic() + max(_CACHE_SECONDS, earned)
        room = MAX_ROWS - len(self._found)
        alerts = listings.by_alert_priority(db, sites, room + 1)
        alerted = [key for key, _ in alerts[:room]]
        keys = dict.fromkeys([*alerted, *(self._found if search else first)])
        return Members(list(keys)[:MAX_ROWS], self._total, len(alerts) > room and alerts[-1][1])
