"""One subject's nights, rhythms and findings, from a stream or a file alike.

Every decision is taken at an event time that follows from the data before it, and reads nothing
after that time. So results do not depend on when or how often `advance` is called.
"""

from collections.abc import Callable, Sequence
from datetime import date, tzinfo
from functools import partial
from typing import NamedTuple

from stream_scoring.daily.clock import DAY, HOUR, MINUTE, local_date, local_time, whole_minute
from stream_scoring.daily.exclusions import Exclusions
from stream_scoring.daily.night_monitor import NEVER, NightMonitor
from stream_scoring.daily.night_search import (
    night_date,
)
from stream_scoring.daily.policy import Policy
from stream_scoring.daily.records import DiaryEntry, Event, Night
from stream_scoring.daily.rhythms import WINDOW_DAYS, measure_rhythm, rhythm_window
from stream_scoring.daily.rules import away, live, stillness
from stream_scoring.daily.rules.baseline import Baseline
from stream_scoring.daily.rules.carry_over import note_change
from stream_scoring.daily.rules.trends import check_rhythm
from stream_scoring.daily.rules.wear import check_wear, wear_due
from stream_scoring.daily.spans import Read, Span
from stream_scoring.daily.state import (
    MonitorState,
    MorningState,
    StillnessState,
    WearState,
    dump_state,
    load_state,
)

__all__ = ["NEVER", "Due", "Monitor", "Policy", "Read"]

_ABSENCE = 31 * DAY
_LONGEST_READ = 16 * DAY
_NO_EXCLUSIONS = Exclusions()


class Due(NamedTuple):
    """`advance` has nothing to do until one of its two times reaches the one given here."""

    watermark: int
    newest: int


class Monitor:
    """Checkpoints keep no `diary`, `exclusions` or `device_changes`, the times at which another
    device was put on. Give them again until the nights that they fall in are final.

    `next_epoch(time)` is the first epoch's start from `time` on. With it, years without an epoch
    are not walked day by day.
    """

    def __init__(
        self,
        zone: tzinfo,
        policy: Policy,
        checkpoint: bytes | None = None,
        diary: Sequence[DiaryEntry] = (),
        device_changes: Sequence[int] = (),
        next_epoch: Callable[[int], int] = lambda time: time,
        exclusions: Exclusions = _NO_EXCLUSIONS,
    ) -> None:
        self._zone = zone
        self._policy = policy
        self._exclusions = exclusions
        self._device_changes = sorted(device_changes)
        self._state = load_state(checkpoint) if checkpoint else None
        self._next_epoch = next_epoch
        self._nights = NightMonitor(zone, policy, diary, self._device_changes, exclusions)

    def checkpoint(self) -> bytes:
        return dump_state(self._state)

    def change_scorer(self, at: int) -> None:
        """States from `at` on come from another scorer or model. The baseline is carried over."""
        if self._state:
            note_change(self._state.habits, at, of_device=False)
            self._state.habits.scorer_changed_at = at

    @property
    def due(self) -> Due:
        """A change of zone or policy can bring it forward, so ask again after one."""
        state = self._state
        if state is None:
            return Due(0, NEVER)
        still = state.stillness
        is_switched = self._policy.no_movement != bool(still)
        still_at = 0 if is_switched else still.check_at if still else None
        live_at = live.live_due(state.live, self._policy, self._live_baseline(state))
        return Due(
            min(state.night.decide_at, self._rhythm_at(state), wear_due(state.wear, self._policy)),
            min(NEVER if t is None else t for t in (state.morning.check_at, live_at, still_at)),
        )

    def likely_read(self, first: int, watermark: int, newest: int) -> Span:
        """What `advance` will mostly read, for a caller to whom one read is cheaper than several.

        With a long way to catch up, it is the beginning of that.
        """
        end = whole_minute(newest)
        if (state := self._state) is None:
            start = whole_minute(min(first, end)) - (WINDOW_DAYS + 1) * DAY
        else:
            start = min(state.wear.seen_through, end - 2 * HOUR) - HOUR
            checks = [*state.live.check_at.values()]
            checks += [state.stillness.check_at] if state.stillness else []
            start = min([start, *(at - 3 * HOUR for at in checks)])
            if state.morning.check_at <= end or state.night.decide_at <= watermark:
                start = min(start, self._nights.search(state).read_from)
            if self._rhythm_at(state) <= watermark:
                day = date.fromordinal(state.rhythm_day)
                start = min(start, rhythm_window(day, self._zone).start)
        return Span(start, min(end, start + _LONGEST_READ))

    def advance(self, read: Read, first: int, watermark: int, newest: int) -> list[Event]:
        """`watermark` and `newest` are the ends of the last final and the last epoch."""
        if self._state is None and watermark < first:
            return []  # an earlier first epoch may still arrive
        state = self._started(first)
        events = self._skip_absences(state, read, first, watermark)
        return events + self._run(state, read, first, watermark, whole_minute(newest))

    def _skip_absences(
        self, state: MonitorState, read: Read, first: int, watermark: int
    ) -> list[Event]:
        """The baseline is kept."""
        events: list[Event] = []
        at = self._rhythm_at(state)
        while at + _ABSENCE < watermark:
            back = self._next_epoch(at)
            if at + _ABSENCE < back <= watermark:
                events += self._run(state, read, first, at + 2 * DAY, whole_minute(at + 2 * DAY))
                state.night = self._nights.pending(night_date(back, self._zone).toordinal())
                state.rhythm_day = local_date(back, self._zone).toordinal()
                state.wear.seen_through, state.live.check_at = whole_minute(back), {}
            at = max(at + DAY, back)
        return events

    def close(self, read: Read, first: int, end: int) -> list[Event]:
        """Finish a recording whose last epoch ends at `end`. Nothing may follow."""
        if end <= first:
            return []
        state = self._started(first)
        events = self._run(state, read, first, end, whole_minute(end))
        read = self._exclusions.masking(read)
        while state.night.search_from < end and self._nights.search(state).at(12) < end:
            events += self._nights.finalise(state, read, Span(first, end), whole_minute(end))
        if local_time(date.fromordinal(state.rhythm_day), 0, self._zone) < whole_minute(end):
            events += self._rhythm(state, read)[:1]
        return [event for event in events if not isinstance(event, Night) or event.final]

    def pending_night(self, read: Read, first: int, newest: int) -> Night | None:
        """The first night that is not final yet, as far as it has got."""
        if self._state is None:
            return None
        search = self._nights.search(self._state)
        end = max(search.read_from, min(whole_minute(newest), search.at(48)))
        minutes = self._exclusions.masking(read)(search.read_from, end)
        return self._nights.provisional_night(self._state, search, minutes, first)

    def _started(self, first: int) -> MonitorState:
        if self._state is None:
            start, day = whole_minute(first + MINUTE - 1), night_date(first, self._zone).toordinal()
            self._state = MonitorState(
                night=self._nights.pending(day),
                morning=MorningState(day=day, check_at=start),
                rhythm_day=local_date(first, self._zone).toordinal(),
                wear=WearState(seen_through=start),
                stillness=StillnessState(watched_from=start, check_at=start),
            )
            self._nights.await_morning(self._state, day)
        return self._state

    def _run(
        self, state: MonitorState, read: Read, first: int, watermark: int, newest: int
    ) -> list[Event]:
        """Take the decisions that are due, in the order of their times."""
        events: list[Event] = []
        read = self._exclusions.masking(read)
        while True:
            decide_at, rhythm_at = state.night.decide_at, self._rhythm_at(state)
            next_final = min(decide_at, rhythm_at)
            now = min(newest, next_final) if next_final <= watermark else newest
            while (at := state.morning.check_at) <= now:
                if (back := self._after_absence(at, newest)) > at:
                    self._nights.await_morning(state, night_date(back, self._zone).toordinal())
                else:
                    events += self._nights.check_morning(state, read, first, watermark)
            for kind, at in state.live.check_at.items():
                state.live.check_at[kind] = self._after_absence(at, newest)
            baseline = self._live_baseline(state)
            check = partial(live.check_live, state.live, self._policy, baseline, read)
            events += away.check_live(state.live, self._exclusions, check, now)
            if next_final > watermark:
                break
            if decide_at <= rhythm_at:
                events += self._nights.finalise(state, read, Span(first, NEVER), decide_at)
            else:
                events += self._rhythm(state, read)
        events += self._stillness(state, read, newest)
        check = partial(check_wear, state.wear, self._policy, self._zone, read)
        return events + away.check_wear(state.wear, self._exclusions, check, watermark)

    def _after_absence(self, at: int, newest: int) -> int:
        """`at`, unless it lies in a long absence: then the end of that."""
        if at + _ABSENCE >= newest:
            return at
        back = min(self._next_epoch(at - DAY), newest)
        return whole_minute(back) if back > at + _ABSENCE else at

    def _stillness(self, state: MonitorState, read: Read, newest: int) -> list[Event]:
        switched = stillness.switch(state, self._policy.no_movement, newest)
        if (still := state.stillness) is None:
            return switched

        def check(until: int) -> list[Event]:
            events: list[Event] = []
            while still.check_at <= until:
                still.check_at = self._after_absence(still.check_at, until)
                events += stillness.check_stillness(still, self._zone, read)
            return events

        return away.check_stillness(still, self._exclusions, check, newest)

    def _rhythm_at(self, state: MonitorState) -> int:
        return local_time(date.fromordinal(state.rhythm_day), 24, self._zone)

    def _rhythm(self, state: MonitorState, read: Read) -> list[Event]:
        day, now = date.fromordinal(state.rhythm_day), self._rhythm_at(state)
        state.rhythm_day += 1
        rhythm = measure_rhythm(day, read(*rhythm_window(day, self._zone)), self._zone)
        is_one_device = not any(now - 7 * DAY < at < now for at in self._device_changes)
        is_judged = is_one_device and not self._exclusions.is_away(now - DAY, now)
        return [rhythm, *(check_rhythm(state.habits, rhythm, now) if is_judged else [])]

    def _live_baseline(self, state: MonitorState) -> Baseline | None:
        wanted = self._policy.active_at_night or self._policy.not_up
        return self._nights.baseline(state) if wanted else None
