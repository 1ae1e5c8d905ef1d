"""One subject's stream: puts epochs in order, and decides what is scored when.

Two cursors run through the same pipelines. The *ordered* cursor takes epochs strictly in order,
stops at a hole, and is the only source of finals, so they depend on the data alone. The
*speculative* cursor is a throwaway fork that runs ahead over holes, so that every epoch gets a
provisional state at once. It exists only while something is missing.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from stream_scoring.engine.batching import MAX_EPOCHS_PER_CALL, Cursor, Job, Scoring
from stream_scoring.engine.emission import emit_finals, emit_provisionals
from stream_scoring.engine.events import Update
from stream_scoring.engine.pending import Pending, Slot
from stream_scoring.engine.placement import is_taken, snapped
from stream_scoring.engine.speculation import epochs_ahead, fork_before
from stream_scoring.epochs import LONGEST_EPOCH, Epoch, unbroken_runs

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


@dataclass(slots=True, eq=False)
class Stream:
    scoring: Scoring
    ordered: Cursor | None = None
    speculative: Cursor | None = None
    pending: Pending = field(default_factory=Pending)
    watermark: list[int] = field(default_factory=lambda: [0, 0])  # the end of each track's finals
    waiting_since: float | None = None  # when the wait for the earliest hole began
    heard_at: float | None = None  # None once the tail is closed
    # The epochs so far were imported. No device will fill the gap after them, so it gets no grace.
    after_history: bool = False
    warming: Cursor | None = None  # how far `warm_up` has read the stored epochs
    has_new_scorers: bool = False  # set by `restore`, for the caller to act on and clear
    device_changes: list[int] = field(default_factory=list)  # times from which to learn afresh
    # Something has happened that the last checkpoint, an offset and the stored epochs cannot redo.
    needs_checkpoint: bool = False

    @property
    def is_cold(self) -> bool:
        """Until `warm_up` is done, new epochs get provisional states and wait for their finals."""
        return self.ordered is not None and not self.ordered.states

    def deadline(self, timing: Timing) -> float | None:
        """When the stream has work to do even if nothing more arrives."""
        if self.is_cold:
            return WARM_UP_DUE
        if self.waiting_since is not None:
            runs = self.pending.runs
            if self.ordered and runs and not _after_hole(runs[0].first_slot, self.ordered):
                return self.waiting_since
            is_live = self.ordered and not self.after_history
            wait = timing.grace_seconds if is_live else timing.settle_seconds
            return self.waiting_since + wait
        return None if self.heard_at is None else self.heard_at + timing.grace_seconds

    def work(
        self, epochs: Sequence[Epoch], now: float, timing: Timing, update: Update, *, close: bool
    ) -> Iterator[Job]:
        """Take `epochs` in and fill `update`. The caller runs each job before asking for more."""
        while not close and timing.grace_seconds and (job := self._usual_job(epochs, now, timing)):
            # The usual epochs: the same result as below, in a third of the time.
            taken, epochs = job.epochs, epochs[MAX_EPOCHS_PER_CALL:]
            yield job
            self.heard_at = now
            update.provisionals += job.provisionals
            if job.wants_finals:
                self.needs_checkpoint |= self.after_history
                self.ordered, self.after_history = job.cursor, False
                emit_finals(job, self.watermark, job.cursor.time, update)
            else:
                self.speculative = job.cursor
                self.pending.add(taken, now)
            if not epochs:
                return
        fresh = self._take(epochs, now, update)
        if self.is_cold:
            yield from self._speculate(fresh, update)
            return
        if self.pending and (self.ordered or close or self._is_due(now, timing)):
            expired = math.inf if close else self._expired_through(now, timing)
            most = math.inf if close else len(fresh) + timing.most_released
            yield from self._score_in_order(expired, most, fresh, update)
        if fresh:
            yield from self._speculate(fresh, update)
        if self.ordered and not self.pending and (close or self._is_due(now, timing)):
            yield from self._finish_tail(self.ordered, update)
            self.heard_at = None

    def cut(self, since: int, last: Epoch) -> None:
        """Forget the epochs from `since` on. `last` is the last one before it."""
        self.pending.drop_from(since)
        self.speculative, self.waiting_since = None, self.pending.earliest_arrival()
        if not self.ordered or self.ordered.time - self.ordered.epoch_seconds < since:
            return
        end = last.time + last.seconds
        self.watermark = [min(time, end) for time in self.watermark]
        self.ordered, self.warming = Cursor(end, last.seconds, ()), None

    def _usual_job(self, epochs: Sequence[Epoch], now: float, timing: Timing) -> Job | None:
        """For one call's epochs, if they follow straight on and nothing else is due."""
        if not (epochs := epochs[:MAX_EPOCHS_PER_CALL]) or self.device_changes:
            return None
        if runs := self.pending.runs:
            cursor = self.speculative
            if not cursor or cursor[:2] != runs[-1][1:3] or self.waiting_since is None:
                return None
            is_full = self.pending.size + len(epochs) > MAX_PENDING_EPOCHS
            if self.after_history or is_full or self._is_due(now, timing):
                return None
        elif not (cursor := self.ordered) or not cursor.states or self.speculative:
            return None
        time, seconds = cursor.time, cursor.epoch_seconds
        for epoch in epochs:
            if epoch.time != time or epoch.seconds != seconds:
                return None
            time += seconds
        return Job(self.scoring, cursor, epochs, wants_finals=not runs)

    def _is_due(self, now: float, timing: Timing) -> bool:
        deadline = self.deadline(timing)
        return (deadline is not None and now >= deadline) or self.pending.size > MAX_PENDING_EPOCHS

    def _take(self, epochs: Sequence[Epoch], now: float, update: Update) -> set[int]:
        """Add to `pending` the epochs whose place is free, and return their times."""
        fresh: set[int] = set()
        for run in unbroken_runs(epochs, len(epochs)):
            place = 0
            while place < len(run):
                first = snapped(run[place], self.pending, self.ordered)
                before, after = self.pending.neighbours(first.time)
                if is_taken(first, (before, after), self.ordered, self.watermark):
                    update.passed_over.append(first)
                    place += 1
                    continue
                if not before and not self.ordered:
                    self.waiting_since = now  # a still earlier one may follow
                # Those that follow it need no checks, up to the next pending one.
                room = (after[0] - first.time) // first.seconds if after else len(run)
                taken = run[place : place + max(1, room)] if first is run[place] else [first]
                self.pending.add(taken, now)
                fresh.update(range(first.time, taken[-1].time + 1, first.seconds))
                place += len(taken)
        for run in unbroken_runs(update.passed_over, len(epochs)) if self.pending else ():
            self.pending.pin_empty(run[0].time - LONGEST_EPOCH, run[-1].time + LONGEST_EPOCH)
        if fresh:
            self.heard_at = now
            self.waiting_since = now if self.waiting_since is None else self.waiting_since
        return fresh

    def _expired_through(self, now: float, timing: Timing) -> float:
        """The holes before this time have had their grace."""
        excess = self.pending.size - MAX_PENDING_EPOCHS
        expired = [self.pending.time_of(excess - 1) if excess > 0 else -math.inf]
        if self.ordered is None or self._is_due(now, timing):
            runs = self.pending.runs
            expired += [runs[0].start] if self.after_history else []
            expired += [run.start for run in runs if now >= run.arrived + timing.grace_seconds]
        return max(expired)

    def _score_in_order(
        self, expired: float, most: float, fresh: set[int], update: Update
    ) -> Iterator[Job]:
        size_before = self.pending.size
        while self.pending and most > 0:
            start, length = upcoming = self.pending.runs[0].first_slot
            cursor = self.ordered or self._start_segment(upcoming)
            time, seconds = cursor[:2]
            gap = start - time
            if self.device_changes and self.device_changes[0] <= time:
                del self.device_changes[0]
                yield from self._finish_tail(cursor, update)
                self.ordered = self.scoring.blank_cursor(time, seconds)
                continue
            if _after_hole(upcoming, cursor) and start > expired:
                break
            is_first = self.pending.size == size_before
            follows_history = self.after_history and is_first and gap >= seconds
            if follows_history or gap > MAX_FILLED_GAP_EPOCHS * seconds:
                yield from self._jump(cursor, start - gap % seconds, update)
                most -= 0 if follows_history else _JUMP_SECONDS // seconds
            elif gap < seconds and (length != seconds or gap % seconds):
                yield from self._finish_tail(cursor, update)
                self._start_segment(upcoming)
                most -= self.scoring.lookahead_epochs(seconds)
                if length == seconds:
                    # A drifting clock has left its grid: keep what the scorers have learned.
                    self.ordered = cursor._replace(time=start)
            else:
                epochs = self._stretch(cursor, expired, most, fresh)
                most -= len(epochs)
                job = Job(self.scoring, cursor, epochs, wants_finals=True)
                yield job
                self.ordered = job.cursor
                emit_provisionals(job, fresh, update)
                emit_finals(job, self.watermark, job.cursor.time, update)
                update.warmed_up = not job.provisionals[-1].warming_up
        if self.pending.size < size_before:
            self.needs_checkpoint |= self.after_history
            self.after_history, self.waiting_since = False, self.pending.earliest_arrival()
        if self.speculative and self.ordered and self.speculative.time <= self.ordered.time:
            self.speculative = None

    def _stretch(self, cursor: Cursor, expired: float, most: float, fresh: set[int]) -> list[Epoch]:
        """Takes the epochs that the ordered cursor can, with expired holes as missing ones."""
        start, seconds = cursor[:2]
        most = min(most, MAX_EPOCHS_PER_CALL)
        if self.device_changes:
            most = min(most, (self.device_changes[0] - start) / seconds)
        end, limit, parts = start, start + math.ceil(most) * seconds, []
        for run in self.pending.runs:
            gap = run.start - end
            if run.start <= expired and seconds <= gap <= MAX_FILLED_GAP_EPOCHS * seconds:
                missing = range(end, min(limit, end + gap // seconds * seconds), seconds)
                fresh.update(missing)
                end = missing.stop
            if run.first_slot != (end, seconds) or end == limit:
                break
            end = min(run.end, limit)
            parts.append(run._replace(end=end))
        epochs = self.pending.on_grid(parts, range(start, end, seconds))
        if parts:
            self.pending.drop_before(parts[-1].end - seconds + 1)
        return epochs

    def _start_segment(self, first: Slot) -> Cursor:
        self.ordered, self.needs_checkpoint = self.scoring.blank_cursor(*first), True
        self.watermark = [first[0]] * len(self.scoring.sources)
        return self.ordered

    def _finish_tail(self, cursor: Cursor, update: Update) -> Iterator[Job]:
        """Emit the finals before `cursor` as if the recording ended there.

        It works on a fork, so a device that comes back carries on from where it stopped.
        """
        end, self.needs_checkpoint = cursor.time, True
        while min(self.watermark) < end:
            job = self._missing(cursor, self.scoring.lookahead_epochs(cursor.epoch_seconds))
            yield job
            emit_finals(job, self.watermark, end, update)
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
                cursors = self.speculative, self.ordered
                cursor = fork_before(time, self.pending, self.scoring, cursors, self.device_changes)
                epochs = epochs_ahead(cursor, times, self.pending, self.scoring)
                job = Job(self.scoring, cursor, epochs, wants_finals=False)
                yield job
                self.speculative = job.cursor
                emit_provisionals(job, fresh, update)


def _after_hole(upcoming: Slot, cursor: Cursor) -> bool:
    return upcoming[0] - cursor.time >= min(cursor.epoch_seconds, upcoming[1])
