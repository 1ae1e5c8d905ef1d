"""The part of a monitor that judges each night twice: in the morning, and when it is final."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import date, tzinfo
from functools import partial

from stream_scoring.daily.clock import local_time
from stream_scoring.daily.exclusions import Exclusions
from stream_scoring.daily.minutes import Minutes
from stream_scoring.daily.night_search import (
    DAY_BOUNDARY_HOUR,
    FIRST_DECISION_HOUR,
    NIGHT_HOURS,
    InBed,
    NightSearch,
)
from stream_scoring.daily.nights import measure_night
from stream_scoring.daily.policy import Policy
from stream_scoring.daily.records import DiaryEntry, Event, Night
from stream_scoring.daily.rules import away, morning
from stream_scoring.daily.rules.baseline import Baseline
from stream_scoring.daily.rules.carry_over import note_change
from stream_scoring.daily.rules.conditions import raise_early, update_conditions
from stream_scoring.daily.rules.observation import Observation, observe
from stream_scoring.daily.rules.rhythm import judge, judge_unfinished
from stream_scoring.daily.spans import Read, Span
from stream_scoring.daily.state import (
    MonitorState,
    NightState,
)

NEVER = 2**62


class NightMonitor:
    def __init__(
        self,
        zone: tzinfo,
        policy: Policy,
        diary: Sequence[DiaryEntry],
        device_changes: Sequence[int],
        exclusions: Exclusions,
    ) -> None:
        self._zone = zone
        self._policy = policy
        self._diary = diary
        self._device_changes = device_changes
        self._exclusions = exclusions
        self._known_baseline: tuple[object, Baseline | None] = (None, None)

    def search(self, state: MonitorState, day: int | None = None) -> NightSearch:
        night = self.pending(day) if day and day != state.night.day else state.night
        evening = date.fromordinal(night.day)
        return NightSearch(evening, self._zone, self._policy, night.search_from, self._diary)

    def baseline(self, state: MonitorState) -> Baseline | None:
        key = (state.night.day, state.habits.changed_at)
        if self._known_baseline[0] != key:
            evening, least_days = date.fromordinal(key[0]), self._policy.baseline_days
            made = Baseline.before(evening, state.habits, self._zone, least_days)
            self._known_baseline = key, made
        return self._known_baseline[1]

    def _note_device_changes(self, state: MonitorState, now: int) -> None:
        for at in self._device_changes:
            if state.habits.device_noted_at < at <= now:
                note_change(state.habits, at, of_device=True)
                state.habits.device_noted_at = at

    def observe(
        self,
        state: MonitorState,
        search: NightSearch,
        minutes: Minutes,
        in_bed: InBed | None,
        recorded: Span,
        *,
        final: bool,
    ) -> Observation:
        night = self._measure(state, search, minutes, in_bed, recorded, final=final)
        habits = state.habits
        changed_at = habits.device_noted_at if habits.device_changed else None
        if reason := self._exclusions.reason_for(search, night):
            return away.unjudged(search.evening, night, reason)
        return observe(search, minutes, in_bed, night, self.baseline(state), changed_at)

    def provisional_night(
        self, state: MonitorState, search: NightSearch, minutes: Minutes, first: int
    ) -> Night:
        in_bed = search.in_bed(minutes, search.periods(minutes))
        night = self._measure(state, search, minutes, in_bed, Span(first, NEVER), final=False)
        reason = self._exclusions.reason_for(search, night)
        return away.unjudged(search.evening, night, reason).night if reason else night

    def _measure(
        self,
        state: MonitorState,
        search: NightSearch,
        minutes: Minutes,
        in_bed: InBed | None,
        recorded: Span,
        *,
        final: bool,
    ) -> Night:
        night = measure_night(search, minutes, in_bed, recorded, final=final)
        if baseline := self.baseline(state):
            night = replace(night, usual=baseline.usual, main_night=baseline.has_main_night)
        return night

    def finalise(self, state: MonitorState, read: Read, recorded: Span, now: int) -> list[Event]:
        """Make the pending night final and judge it, unless it may yet change."""
        search = self.search(state)
        minutes = read(search.read_from, now)
        periods = search.periods(minutes)
        if recorded.end == NEVER and (later := search.wait_until(periods, now)):
            state.night.decide_at = later
            return []
        self._note_device_changes(state, now)
        in_bed = search.in_bed(minutes, periods)
        seen = self.observe(state, search, minutes, in_bed, recorded, final=True)
        update = partial(update_conditions, state.habits, seen, self.baseline(state), now)
        findings = away.judge_night(state.habits, self._exclusions, search, update, now)
        was_announced = state.morning.has_announced(state.night.day)
        following = state.night.day + 1
        state.night = self.pending(following, seen.night.get_up_time)
        state.night.decide_at = max(state.night.decide_at, now)
        if (state.morning.day, state.morning.has_begun) <= (following, False):
            self.await_morning(state, following)
        outside = recorded.start >= search.at(24 + 6) or recorded.end <= search.at(24)
        if outside and seen.night.time_in_bed_minutes is None and not was_announced:
            return findings
        return [seen.night, *findings]

    def pending(self, day: int, last_get_up: int | None = None) -> NightState:
        at = partial(local_time, date.fromordinal(day), zone=self._zone)
        search_from = last_get_up or at(NIGHT_HOURS[1] - 24)
        return NightState(day=day, search_from=search_from, decide_at=at(FIRST_DECISION_HOUR))

    def await_morning(self, state: MonitorState, day: int) -> None:
        state.morning.day, state.morning.has_begun = day, False
        state.morning.check_at = morning.first_check(self.search(state, day), self.baseline(state))

    def check_morning(
        self, state: MonitorState, read: Read, first: int, watermark: int
    ) -> list[Event]:
        """Judge a night early: once it has been broken, and again when it is over."""
        day, now = state.morning.day, state.morning.check_at
        self._note_device_changes(state, now)
        search, baseline = self.search(state, day), self.baseline(state)
        found = morning.look(search, baseline, read, now)
        later = morning.next_check(search, baseline, now)
        if later is None or (found and found.is_over):
            self.await_morning(state, day + 1)
        else:
            state.morning.check_at, state.morning.has_begun = later, True
        if found is None:
            return []
        recorded = Span(first, NEVER)
        seen = self.observe(state, search, found.as_scored, found.in_bed, recorded, final=False)
        fired = (judge if found.is_over else judge_unfinished)(seen, baseline)
        update = partial(raise_early, state.habits, fired, day, now)
        events = away.judge_night(state.habits, self._exclusions, search, update, now)
        # A backlog goes straight to the final night.
        is_backlog = watermark >= search.at(24 + DAY_BOUNDARY_HOUR)
        if not found.is_over or is_backlog or state.morning.announced_day >= day:
            return events
        night = self.provisional_night(state, search, found.minutes, first)
        if not (night.valid or night.bed_time):
            return events
        state.morning.announce(day)
        return [night, *events]
