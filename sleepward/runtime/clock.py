"""The service's own clocks, which stand still while it is down, and the jumps of the wall clock."""

import json
import threading
import time
from typing import NamedTuple

from storage.journal import Db, get_meta, set_meta

JUMP_SECONDS = 60
# After a jump, the new time is trusted once it has lasted this long.
DOUBT_SECONDS = 3 * 86_400
# How far a live epoch may lie ahead of a clock that is right.
_AHEAD_SECONDS = 15 * 60
_IDLE_SAVE_SECONDS = 15  # a crash can lengthen a grace period by as much


class Jumps(NamedTuple):
    """What the wall clock has done. Seconds are positive for a jump forward."""

    number: int = 0
    total: float = 0.0
    recent: float = 0.0  # the sum of those still in doubt; about 0 once a jump is undone
    uptime: float = 0.0  # of the last


class Now(NamedTuple):
    wall: float
    uptime: float  # seconds that the service has run, over all its starts
    listening: float  # the part of those in which it could receive data; grace is measured on it
    jumps: Jumps = Jumps()

    @property
    def doubtful(self) -> bool:
        """The wall clock has gone back, so data that seems to be from the future may be right."""
        return self.jumps.recent < -JUMP_SECONDS

    def age_of(self, moment: float) -> float:
        """Ignores a recent jump forward where it can, so that live data does not look old."""
        if self.jumps.recent <= 0:
            return self.wall - moment
        before = self.wall - self.jumps.recent - moment
        return before if before > -_AHEAD_SECONDS else self.wall - moment


class Clock:
    """Stopped until `run` is called, which is what a command beside the service wants."""

    def __init__(self, db: Db) -> None:
        wall, *jumps = json.loads(get_meta(db, "wall") or "[0]")
        uptime, listening = get_meta(db, "uptime") or 0.0, get_meta(db, "listening") or 0.0
        self._last = Now(wall, uptime, listening, Jumps(*jumps))
        self._saved = self._last
        self._read_at: tuple[float, float] | None = None
        self._is_listening = False
        self._lock = threading.Lock()

    def run(self, *, listening: bool) -> None:
        with self._lock:
            self._advance()
            self._is_listening = listening

    def now(self) -> Now:
        with self._lock:
            return self._advance() if self._read_at else self._last._replace(wall=time.time())

    def save(self, db: Db, now: Now, *, is_idle: bool = False) -> None:
        """A transaction that has changed nothing else seldom needs to write to the disk."""
        saved = self._saved
        is_recent = now.jumps == saved.jumps and now.uptime - saved.uptime < _IDLE_SAVE_SECONDS
        if self._read_at and not (is_idle and is_recent):
            self._saved = now
            set_meta(db, "uptime", now.uptime)
            set_meta(db, "listening", now.listening)
            set_meta(db, "wall", json.dumps([now.wall, *now.jumps]))

    def _advance(self) -> Now:
        last, wall, awake, ticks = self._last, time.time(), time.monotonic(), steady()
        if self._read_at:
            passed, step = awake - self._read_at[0], wall - last.wall - (ticks - self._read_at[1])
        else:  # across a restart, a jump forward cannot be told from time spent down
            passed, step = 0.0, min(wall - last.wall, 0.0)
            # But a gain of just what a jump back took means that the clock was put right.
            lost = -last.jumps.recent
            if last.doubtful and lost - JUMP_SECONDS <= wall - last.wall <= lost * 1.1:
                step = lost
        uptime, jumps = last.uptime + passed, last.jumps
        if jumps.recent and uptime - jumps.uptime > DOUBT_SECONDS:
            jumps = jumps._replace(recent=0.0)
        if abs(step) > JUMP_SECONDS:
            jumps = Jumps(jumps.number + 1, jumps.total + step, jumps.recent + step, uptime)
        self._read_at = awake, ticks
        self._last = Now(wall, uptime, last.listening + passed * self._is_listening, jumps)
        return self._last


def has_run_lately(db: Db) -> bool:
    """Whether a service may be running, since one saves its clocks several times a minute."""
    wall, *_ = json.loads(get_meta(db, "wall") or "[0]")
    return bool(time.time() - wall < 3 * _IDLE_SAVE_SECONDS)


def steady() -> float:
    """Unlike monotonic time on Linux, it runs on through a suspend, which is no jump."""
    return time.clock_gettime(getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))
