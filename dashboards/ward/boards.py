"""The boards that open pages are looking at. Pages with the same selection share one."""

import threading
import time
from weakref import WeakValueDictionary

from dashboards.ward.board import Board, ZoneOf
from dashboards.ward.history import History
from dashboards.ward.rows import Json
from dashboards.ward.selection import Selection
from storage.journal import Journal

MAX_BOARDS = 256
MAX_CACHED_ROWS = 10_000
_FORGET_SECONDS = 15 * 60
_IN_USE_SECONDS = 10


class Boards:
    def __init__(self, zone_of: ZoneOf) -> None:
        self._zone_of = zone_of
        self._lock = threading.Lock()  # one refresh at a time leaves room for ingest
        self._boards: dict[Selection, tuple[Board, float]] = {}  # the last one asked for is last
        self._histories: WeakValueDictionary[int, History] = WeakValueDictionary()

    def changes(
        self, journal: Journal, selection: Selection, version: str = "", *, fresh: bool = False
    ) -> Json:
        with self._lock:
            now = time.monotonic()
            if selection in self._boards:
                board, _ = self._boards.pop(selection)
            else:
                board = Board(self._zone_of, selection=selection, histories=self._histories)
            others = sum(
                other.work
                for other, asked in self._boards.values()
                if now - asked < _IN_USE_SECONDS
            )
            self._boards[selection] = board, now
            changes = board.changes(journal, version, fresh=fresh, others_work=others)
            self._forget(now)
            return changes

    def _forget(self, now: float) -> None:
        rows = sum(len(board) for board, _ in self._boards.values())
        for selection, (board, asked) in list(self._boards.items())[:-1]:
            fits = rows <= MAX_CACHED_ROWS and len(self._boards) <= MAX_BOARDS
            if fits and now - asked < _FORGET_SECONDS:
                return
            rows -= len(board)
            del self._boards[selection]
