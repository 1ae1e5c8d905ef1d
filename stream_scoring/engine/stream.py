"""One subject's stream: puts epochs in order, and decides what is scored when.

Two cursors run through the same pipelines. The *ordered* cursor takes epochs strictly in order,
stops at a hole, and is the only source of finals, so they depend on the data alone. The
*speculative* cursor is a throwaway fork that runs ahead over holes, so that every epoch gets a
provisional state at once. It exists only while something is missing.
"""

import math
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from stream_scoring.engine.batching import MAX_EPOCHS_PER_CALL, Cursor, Job, Scoring
from stream_scoring.engine.events import FinalRun, Update
from stream_scoring.epochs import Epoch, snap

# A longer gap is jumped over: it changes no state, and only its missing rows are left out.
MAX_FILLED_GAP_EPOCHS = 10_080
# With more epochs than this behind a hole, its grace ends early.
MAX_PENDING_EPOCHS = 200_000
_JUMP_SECONDS = 86_400
# The deadline of a stream whose scorers must warm up. It lies before any time on the clock.
WARM_UP_DUE = -1.0


class Timing(NamedTuple):
    """How long to wait for data, in seconds of the caller's clock."""

    grace_seconds: float = 6 * 3600
    settle_seconds: float = 60  # before a new subject's first finals
    # About how many pending epochs one call may score. If more remain, the deadline is now.
    most_released: float = math.inf


class Pending(NamedTuple):
    time: int
    epoch: Epoch
    arrived: float


@dataclass(slots=True, eq=False)
class Stream:
    scoring: Scoring
    ordered: Cursor | None = None
    speculative: Cursor | None = None
    pending: list[Pending] = field(default_factory=list)
    watermark: list[int] = field(default_factory=lambda: [0, 0])  # the end of each track's finals
    waiting_since: float | None = None  # when the wait for the earliest hole began
    heard_at: float | None = None  # None once the tail is closed
    # The epochs so far were imported. No device will fill the gap after them, so it gets no grace.
    after_history: bool = False
    warming: Cursor | None = None  # how far `warm_up` has read the stored epochs
    has_new_scorers: bool = False  # set by `restore`, for the caller to act on and clear
    device_changes: list[int] = field(default_factory=list)  # times from which to learn afresh

    @property
    def is_cold(self) -> bool:
        """Until `warm_up` is done, new epochs get provisional states and wait for their finals."""
        return self.ordered is not None and not self.ordered.states

    def deadline(self, timing: Timing) -> float | None:
        """When the stream has work to do even if nothing more arrives."""
        if self.is_cold:
            return WARM_UP_DUE
        if self.waiting_since is not None:
            if (
                self.ordered
                and self.pending
                and not _after_hole(self.pending[0].epoch, self.ordered)
            ):
                return self.waiting_since
            is_live = self.ordered and not self.after_history
            wait = timing.grace_seconds if is_live else timing.settle_seconds
            return self.waiting_since + wait
        return None if self.heard_at is None else self.heard_at + timing.grace_seconds

    def work(
        self, epochs: Sequence[Epoch], now: float, timing: Timing, update: Update, *, close: bool
    ) -> Iterator[Job]:
        """Take `epochs` in and fill `update`. The caller runs each job before asking for more."""
        if not close and timing.grace_seconds and (cursor := self._cursor_before(epochs)):
            # The usual live epoch: the same result as below, in a third of the time.
            job = Job(self.scoring, cursor, epochs, wants_finals=True)
            yield job
            self.ordered, self.heard_at = job.cursor, now
            update.provisionals += job.provisionals
            self._emit_finals(job, job.cursor.time, update)
            return
        fresh = self._take(epochs, now, update)
        if self.is_cold:
            yield from self._speculate(fresh, update)
            return
        if self.pending and (self.ordered or close or self._is_due(now, timing)):
            expired = len(self.pending) if close else self._expired_count(now, timing)
            most = math.inf if close else len(fresh) + timing.most_released
            yield from self._score_in_order(expired, most, fresh, update)
        if fresh:
            yield from self._speculate(fresh, update)
        if self.ordered and not self.pending and (close or self._is_due(now, timing)):
            yield from self._finish_tail(self.ordered, update)
            self.heard_at = None

    def cut(self, since: int, last: Epoch) -> None:
        """Forget the epochs from `since` on. `last` is the last one before it."""
        del self.pending[bisect_left(self.pending, (since,)) :]
        self.speculative = None
        self.waiting_since = min((arrived for _, _, arrived in self.pending), default=None)
        if not self.ordered or self.ordered.time - self.ordered.epoch_seconds < since:
            return
        end = last.time + last.seconds
        self.watermark = [min(time, end) for time in self.watermark]
        self.ordered, self.warming = Cursor(end, last.seconds, ()), None

    def _cursor_before(self, epochs: Sequence[Epoch]) -> Cursor | None:
        """The ordered cursor, if nothing waits and these few epochs follow straight on from it."""
        cursor = self.ordered
        if not cursor or self.pending or self.speculative or self.after_history:
            return None
        if not cursor.states or self.device_changes:
            return None
        time, seconds = cursor.time, cursor.epoch_seconds
        for epoch in epochs:
            if epoch.time != time or epoch.seconds != seconds:
                return None
            time += seconds
        return cursor if 0 < len(epochs) <= MAX_EPOCHS_PER_CALL else None

    def _is_due(self, now: float, timing: Timing) -> bool:
        deadline = self.deadline(timing)
        return (deadline is not None and now >= deadline) or len(self.pending) > MAX_PENDING_EPOCHS

    def _take(self, epochs: Iterable[Epoch], now: float, update: Update) -> set[int]:
        """Add to `pending` the epochs whose place is free, and return their times."""
        fresh: set[int] = set()
        pending = self.pending
        next_in_line = self.ordered[:2] if self.ordered and not pending else None
        for epoch in epochs:
            place = len(pending)
            if epoch[:2] != next_in_line:
                epoch = self._snapped(epoch)
                place = bisect_left(pending, (epoch.time,))
                if self._is_taken(epoch, place):
                    update.passed_over.append(epoch)
                    continue
                if place == 0 and not self.ordered:
                    self.waiting_since = now  # a still earlier one may follow
            if place == len(pending):
                next_in_line = (epoch.time + epoch.seconds, epoch.seconds)
            pending.insert(place, Pending(epoch.time, epoch, now))
            fresh.add(epoch.time)
        if fresh:
            self.heard_at = now
            self.waiting_since = now if self.waiting_since is None else self.waiting_since
        return fresh

    def _snapped(self, epoch: Epoch) -> Epoch:
        place = bisect_left(self.pending, (epoch.time,))
        grids = [(near.time, near.epoch.seconds) for near in self._neighbours(place)]
        if self.ordered:
            grids.append(self.ordered[:2])
        for grid_time, seconds in grids:
            time = snap(epoch.time, grid_time, seconds) if seconds == epoch.seconds else None
            if time is not None:
                return epoch if time == epoch.time else epoch._replace(time=time)
        return epoch

    def _neighbours(self, place: int) -> list[Pending]:
        return self.pending[max(0, place - 1) : place + 1]

    def _is_taken(self, epoch: Epoch, place: int) -> bool:
        """Whether it lies behind the ordered cursor, or inside or around a pending epoch."""
        start, end = epoch.time, epoch.time + epoch.seconds
        if self.ordered:
            time, seconds = self.ordered[:2]
            if start <= time - seconds or end <= max(time, *self.watermark):
                return True
        for time, near, _ in self._neighbours(place):
            if (start - time) * (end - time - near.seconds) <= 0:
                return True
        return False

    def _expired_count(self, now: float, timing: Timing) -> int:
        """How many pending epochs come after holes whose grace has ended."""
        expired = len(self.pending) - MAX_PENDING_EPOCHS
        if self.ordered is None or self._is_due(now, timing):
            expired = max(expired, int(self.after_history))
            for place, (_, _, arrived) in enumerate(self.pending, start=1):
                if now >= arrived + timing.grace_seconds:
                    expired = max(expired, place)
        return expired

    def _score_in_order(
        self, expired: int, most: float, fresh: set[int], update: Update
    ) -> Iterator[Job]:
        taken = 0
        while taken < len(self.pending) and most > 0:
            upcoming = self.pending[taken].epoch
            if self.ordered is None:
                self._start_segment(upcoming)
            assert self.ordered is not None
            time, seconds, *_ = cursor = self.ordered
            gap = upcoming.time - time
            if self.device_changes and self.device_changes[0] <= time:
                del self.device_changes[0]
                yield from self._finish_tail(cursor, update)
                self.ordered = self.scoring.blank_cursor(time, seconds)
                continue
            if _after_hole(upcoming, cursor) and taken >= expired:
                break
            follows_history = self.after_history and not taken and gap >= seconds
            if follows_history or gap > MAX_FILLED_GAP_EPOCHS * seconds:
                yield from self._jump(cursor, upcoming.time - gap % seconds, update)
                most -= 0 if follows_history else _JUMP_SECONDS // seconds
            elif gap < seconds and not _on_grid(upcoming, cursor):
                yield from self._finish_tail(cursor, update)
                self._start_segment(upcoming)
                most -= self.scoring.lookahead_epochs(seconds)
                if upcoming.seconds == seconds:
                    # A drifting clock has left its grid: keep what the scorers have learned.
                    self.ordered = cursor._replace(time=upcoming.time)
            else:
                epochs, taken = self._stretch(cursor, taken, expired, most, fresh)
                most -= len(epochs)
                job = Job(self.scoring, cursor, epochs, wants_finals=True)
                yield job
                self.ordered = job.cursor
                self._emit_provisionals(job, fresh, update)
                self._emit_finals(job, job.cursor.time, update)
                update.warmed_up = not job.provisionals[-1].warming_up
        if taken:
            del self.pending[:taken]
            self.after_history = False
            self.waiting_since = min((arrived for _, _, arrived in self.pending), default=None)
        if self.speculative and self.ordered and self.speculative.time <= self.ordered.time:
            self.speculative = None

    def _stretch(
        self, cursor: Cursor, taken: int, expired: int, most: float, fresh: set[int]
    ) -> tuple[list[Epoch], int]:
        """The epochs that the ordered cursor can take next, with expired holes as missing ones."""
        time, seconds = cursor[:2]
        epochs: list[Epoch] = []
        most = min(most, MAX_EPOCHS_PER_CALL)
        if self.device_changes:
            most = min(most, math.ceil((self.device_changes[0] - time) / seconds))
        while taken < len(self.pending) and len(epochs) < most:
            upcoming = self.pending[taken].epoch
            gap = upcoming.time - time
            if gap == 0 and upcoming.seconds == seconds:
                epochs.append(upcoming)
                taken += 1
            elif taken < expired and seconds <= gap <= MAX_FILLED_GAP_EPOCHS * seconds:
                epochs.append(Epoch(time, seconds, None))
                fresh.add(time)
            else:
                break
            time += seconds
        return epochs, taken

    def _start_segment(self, first: Epoch) -> None:
        self.ordered = self.scoring.blank_cursor(first.time, first.seconds)
        self.watermark = [first.time] * len(self.scoring.sources)

    def _finish_tail(self, cursor: Cursor, update: Update) -> Iterator[Job]:
        """Emit the finals before `cursor` as if the recording ended there.

        It works on a fork, so a device that comes back carries on from where it stopped.
        """
        end = cursor.time
        while min(self.watermark) < end:
            job = self._missing(cursor, self.scoring.lookahead_epochs(cursor.epoch_seconds))
            yield job
            self._emit_finals(job, end, update)
            cursor = job.cursor

    def _jump(self, cursor: Cursor, time: int, update: Update) -> Iterator[Job]:
        """Move over a long gap, after enough missing epochs to empty every window."""
        yield from self._finish_tail(cursor, update)
        seconds = cursor.epoch_seconds
        reach = self.scoring.history_epochs(seconds) + self.scoring.lookahead_epochs(seconds)
        end = min(time, cursor.time + max(_JUMP_SECONDS, reach * seconds))
        while cursor.time < end:
            job = self._missing(cursor, (end - cursor.time) // seconds)
            yield job
            cursor = job.cursor
        self.ordered = cursor._replace(time=time)
        self.watermark = [time] * len(self.scoring.sources)

    def _missing(self, cursor: Cursor, count: int) -> Job:
        missing = Epoch(cursor.time, cursor.epoch_seconds, None)
        epochs = [missing] * min(count, MAX_EPOCHS_PER_CALL)
        return Job(self.scoring, cursor, epochs, wants_finals=True)

    def _speculate(self, fresh: set[int], update: Update) -> Iterator[Job]:
        """Score the epochs that the ordered cursor did not reach, with holes as missing."""
        times = sorted(fresh)
        for time in times:
            while time in fresh:
                place = bisect_left(self.pending, (time,))
                cursor = self._fork_before(place)
                job = Job(
                    self.scoring,
                    cursor,
                    self._speculative_epochs(cursor, times),
                    wants_finals=False,
                )
                yield job
                self.speculative = job.cursor
                self._emit_provisionals(job, fresh, update)

    def _fork_before(self, place: int) -> Cursor:
        """A cursor for a pending epoch, no further back than its window reaches."""
        epoch = self.pending[place].epoch
        earliest = epoch.time - self.scoring.history_epochs(epoch.seconds) * epoch.seconds
        device_since = max(
            (at for at in self.device_changes if at <= epoch.time), default=-math.inf
        )
        for cursor in (self.speculative, self.ordered):
            is_usable = cursor and cursor.states and cursor.time > device_since
            if cursor and is_usable and cursor.epoch_seconds == epoch.seconds:
                # Rounded, since a drifting clock may have left the cursor's grid.
                ahead = (epoch.time - cursor.time) / epoch.seconds
                if ahead > -1:
                    time = epoch.time - max(0, round(ahead)) * epoch.seconds
                    return cursor._replace(time=max(time, earliest))
        blank = self.scoring.blank_cursor(epoch.time, epoch.seconds)
        window = self.pending[bisect_left(self.pending, (max(earliest, device_since),)) : place + 1]
        return blank._replace(time=next(time for time, near, _ in window if _on_grid(near, blank)))

    def _speculative_epochs(self, cursor: Cursor, fresh_times: list[int]) -> list[Epoch]:
        """Epochs from `cursor` up to the last fresh one that no long gap or other grid cuts off."""
        start, seconds = cursor[:2]
        limit = start + MAX_EPOCHS_PER_CALL * seconds
        reach = self.scoring.history_epochs(seconds) * seconds
        low, high = (bisect_left(self.pending, (time,)) for time in (start, limit))
        known = {time: near for time, near, _ in self.pending[low:high] if _on_grid(near, cursor)}
        end = start
        for time in fresh_times[bisect_left(fresh_times, start) : bisect_left(fresh_times, limit)]:
            if time not in known or time - end > reach:
                break
            end = time + seconds
        # One window can be longer than a call, and then the first call holds no fresh epoch.
        end = end if end > start else limit
        return [
            known.get(time) or Epoch(time, seconds, None) for time in range(start, end, seconds)
        ]

    def _emit_provisionals(self, job: Job, fresh: set[int], update: Update) -> None:
        for provisional in job.provisionals:
            if provisional.epoch.time in fresh:
                fresh.remove(provisional.epoch.time)
                update.provisionals.append(provisional)

    def _emit_finals(self, job: Job, before: int, update: Update) -> None:
        for run in job.finals:
            track, start, seconds, states, probabilities = run
            end = start + len(states) * seconds
            if self.watermark[track] <= start and end <= before:
                update.finals.append(run)
                self.watermark[track] = end
                continue
            low = max(0, (self.watermark[track] - start) // seconds)
            high = max(0, (before - start) // seconds)
            if states[low:high]:
                start += low * seconds
                run = FinalRun(track, start, seconds, states[low:high], probabilities[low:high])
                update.finals.append(run)
                self.watermark[track] = run.end


def _on_grid(epoch: Epoch, cursor: Cursor) -> bool:
    return epoch.seconds == cursor.epoch_seconds and (epoch.time - cursor.time) % epoch.seconds == 0


def _after_hole(epoch: Epoch, cursor: Cursor) -> bool:
    return epoch.time - cursor.time >= min(cursor.epoch_seconds, epoch.seconds)
