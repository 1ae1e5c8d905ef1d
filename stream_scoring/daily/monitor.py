"""One subject's nights, rhythms and findings, from a stream or a file alike.

Every final decision is taken at an event time that follows from the data before it, and reads
nothing after that time. So results do not depend on when or how often `advance` is called.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import date, timedelta, tzinfo
from typing import NamedTuple

from stream_scoring.daily.clock import DAY, HOUR, MINUTE, local_date, local_time, whole_minute
from stream_scoring.daily.night_search import (
    FIRST_DECISION_HOUR,
    NIGHT_HOURS,
    NightSearch,
    night_date,
)
from stream_scoring.daily.nights import measure_night
from stream_scoring.daily.policy import Policy
from stream_scoring.daily.records import DiaryEntry, Event, Night
from stream_scoring.daily.rhythms import measure_rhythm, rhythm_window
from stream_scoring.daily.rules.baseline import Baseline
from stream_scoring.daily.rules.conditions import update_conditions
from stream_scoring.daily.rules.live import check_live, live_due
from stream_scoring.daily.rules.observation import observe
from stream_scoring.daily.rules.wear import check_wear, wear_due
from stream_scoring.daily.spans import Read, Span, up
from stream_scoring.daily.state import MonitorState, NightState, WearState, dump_state, load_state

__all__ = ["NEVER", "Due", "Monitor", "Policy", "Read"]

NEVER = 2**62
_UP_FOR_PROVISIONAL = 30 * MINUTE
_SHORTEST_PROVISIONAL_MINUTES = 3 * 60
_ABSENCE = 31 * DAY


class Due(NamedTuple):
    """`advance` has nothing to do until one of its two times reaches the one given here."""

    watermark: int
    newest: int


class Monitor:
    """`diary` is not kept in checkpoints: give it again until the nights it covers are final."""

    def __init__(
        self,
        zone: tzinfo,
        policy: Policy,
        checkpoint: bytes | None = None,
        diary: Sequence[DiaryEntry] = (),
    ) -> None:
        self._zone = zone
        self._policy = policy
        self._diary = diary
        self._state = load_state(checkpoint) if checkpoint else None

    def checkpoint(self) -> bytes:
        return dump_state(self._state)

    @property
    def due(self) -> Due:
        """A change of zone or policy can bring it forward, so ask again after one."""
        state = self._state
        if state is None:
            return Due(0, NEVER)
        live = live_due(state.live, self._policy, self._live_baseline(state))
        return Due(
            min(state.night.decide_at, self._rhythm_at(state), wear_due(state.wear, self._policy)),
            min(NEVER if at is None else at for at in (state.night.provisional_at, live)),
        )

    def advance(self, read: Read, first: int, watermark: int, newest: int) -> list[Event]:
        """`watermark` and `newest` are the ends of the last final and the last epoch."""
        if self._state is None and watermark <= first:
            return []  # an earlier first epoch may still arrive
        state = self._started(first)
        events = self._finals(state, read, first, watermark)
        events += self._provisional_night(state, read, first, whole_minute(newest))
        baseline = self._live_baseline(state)
        return events + check_live(state.live, self._policy, baseline, read, newest)

    def skip_absences(
        self, read: Read, first: int, watermark: int, next_epoch: Callable[[int], int]
    ) -> list[Event]:
        """Call before `advance`, so that years without an epoch are not walked day by day.

        `next_epoch(time)` is the first epoch's start from `time` on. The baseline is kept.
        """
        events: list[Event] = []
        at = self._rhythm_at(self._state) if self._state else first
        while at + _ABSENCE < watermark:
            back = next_epoch(at)
            if at + _ABSENCE < back <= watermark:
                state = self._started(first)
                events += self._finals(state, read, first, at + 2 * DAY)
                state.night = self._pending_night(night_date(back, self._zone), None, None)
                state.rhythm_day = local_date(back, self._zone).toordinal()
                state.wear.seen_through, state.live.check_at = whole_minute(back), {}
            at = max(at + DAY, back)
        return events

    def close(self, read: Read, first: int, end: int) -> list[Event]:
        """Finish a recording whose last epoch ends at `end`. Nothing may follow."""
        if end <= first:
            return []
        state = self._started(first)
        events = self._finals(state, read, first, end)
        while state.night.search_from < end and self._search(state).at(12) < end:
            events += self._final_night(state, read, Span(first, end), whole_minute(end))
        if local_time(date.fromordinal(state.rhythm_day), 0, self._zone) < whole_minute(end):
            events.append(self._rhythm(state, read))
        return events

    def _started(self, first: int) -> MonitorState:
        if self._state is None:
            self._state = MonitorState(
                night=self._pending_night(night_date(first, self._zone), None, None),
                rhythm_day=local_date(first, self._zone).toordinal(),
                wear=WearState(seen_through=whole_minute(first + MINUTE - 1)),
            )
        return self._state

    def _finals(self, state: MonitorState, read: Read, first: int, through: int) -> list[Event]:
        events: list[Event] = []
        while min(state.night.decide_at, self._rhythm_at(state)) <= through:
            if state.night.decide_at <= self._rhythm_at(state):
                events += self._final_night(state, read, Span(first, NEVER), state.night.decide_at)
            else:
                events.append(self._rhythm(state, read))
        return events + check_wear(state.wear, self._policy, read, through)

    def _rhythm_at(self, state: MonitorState) -> int:
        return local_time(date.fromordinal(state.rhythm_day), 24, self._zone)

    def _rhythm(self, state: MonitorState, read: Read) -> Event:
        day = date.fromordinal(state.rhythm_day)
        state.rhythm_day += 1
        return measure_rhythm(day, read(*rhythm_window(day, self._zone)), self._zone)

    def _search(self, state: MonitorState) -> NightSearch:
        return NightSearch(date.fromordinal(state.night.day), self._zone, self._policy, self._diary)

    def _baseline(self, state: MonitorState) -> Baseline | None:
        evening = date.fromordinal(state.night.day)
        return Baseline.before(evening, state.habits.days, self._zone, self._policy.baseline_days)

    def _live_baseline(self, state: MonitorState) -> Baseline | None:
        wanted = self._policy.active_at_night or self._policy.not_up
        return self._baseline(state) if wanted else None

    def _final_night(
        self, state: MonitorState, read: Read, recorded: Span, now: int
    ) -> list[Event]:
        """Make the pending night final and judge it, unless it may yet change."""
        search = self._search(state)
        minutes = read(search.read_from(state.night.search_from), now)
        periods = search.periods(minutes)
        if recorded.end == NEVER and (later := search.wait_until(periods, now)):
            state.night.decide_at = later
            return []
        in_bed = search.in_bed(minutes, periods)
        baseline = self._baseline(state)
        night = _with_usual(measure_night(search, minutes, in_bed, recorded, final=True), baseline)
        observation = observe(search, minutes, in_bed, night, baseline)
        findings = update_conditions(state.habits, observation, baseline, now)
        was_announced = state.night.provisional_at is None
        state.night = self._pending_night(
            search.evening + timedelta(days=1), night.get_up_time, self._baseline(state)
        )
        state.night.decide_at = max(state.night.decide_at, now)
        outside = recorded.start >= search.at(24 + 6) or recorded.end <= search.at(24)
        if outside and in_bed is None and not was_announced:
            return findings
        return [night, *findings]

    def _pending_night(
        self, evening: date, last_get_up: int | None, baseline: Baseline | None
    ) -> NightState:
        # Before this, being up is more likely a break in the night than its end.
        morning = (
            baseline.usual_night(evening).end - HOUR
            if baseline
            else local_time(evening, 24 + 6, self._zone)
        )
        return NightState(
            day=evening.toordinal(),
            search_from=last_get_up or local_time(evening, NIGHT_HOURS[1] - 24, self._zone),
            decide_at=local_time(evening, FIRST_DECISION_HOUR, self._zone),
            provisional_at=morning + _UP_FOR_PROVISIONAL,
        )

    def _provisional_night(
        self, state: MonitorState, read: Read, first: int, now: int
    ) -> list[Event]:
        """The pending night on the best states so far, once the resident has been up a while."""
        if state.night.provisional_at is None or now < state.night.provisional_at:
            return []
        state.night.provisional_at = now + _UP_FOR_PROVISIONAL
        search = self._search(state)
        now = min(now, search.at(48))  # finals may be held back for days
        if not up(read(now - _UP_FOR_PROVISIONAL, now)).any():
            return []
        minutes = read(search.read_from(state.night.search_from), now)
        periods = search.periods(minutes)
        in_bed = search.in_bed(minutes, periods)
        if in_bed is None or in_bed.span.minutes < _SHORTEST_PROVISIONAL_MINUTES:
            return []
        if now < in_bed.span.end + _UP_FOR_PROVISIONAL // 2 or any(
            period.span.end == now and period.span.start < in_bed.span.end + HOUR
            for period in periods
        ):
            return []
        state.night.provisional_at = None
        night = measure_night(search, minutes, in_bed, Span(first, NEVER), final=False)
        return [_with_usual(night, self._baseline(state))]


def _with_usual(night: Night, baseline: Baseline | None) -> Night:
    return replace(night, usual=baseline.usual()) if baseline else night
