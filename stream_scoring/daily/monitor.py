"""One subject's nights, rhythms and findings, from a stream or a file alike.

Every decision is taken at an event time that follows from the data before it, and reads nothing
after that time. So results do not depend on when or how often `advance` is called.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import date, tzinfo
from functools import partial
from typing import NamedTuple

from stream_scoring.daily.clock import DAY, MINUTE, local_date, local_time, whole_minute
from stream_scoring.daily.exclusions import Exclusions
from stream_scoring.daily.minutes import Minutes
from stream_scoring.daily.night_search import (
    DAY_BOUNDARY_HOUR,
    FIRST_DECISION_HOUR,
    NIGHT_HOURS,
    NightSearch,
    night_date,
)
from stream_scoring.daily.nights import measure_night
from stream_scoring.daily.policy import Policy
from stream_scoring.daily.records import Cleared, DiaryEntry, Event, Night
from stream_scoring.daily.rhythms import measure_rhythm, rhythm_window
from stream_scoring.daily.rules import away, live, morning, stillness
from stream_scoring.daily.rules.baseline import Baseline
from stream_scoring.daily.rules.carry_over import note_change
from stream_scoring.daily.rules.conditions import raise_early, update_conditions
from stream_scoring.daily.rules.observation import Observation, observe
from stream_scoring.daily.rules.rhythm import judge
from stream_scoring.daily.rules.trends import check_rhythm
from stream_scoring.daily.rules.wear import check_wear, wear_due
from stream_scoring.daily.spans import Read, Span
from stream_scoring.daily.state import (
    MonitorState,
    MorningState,
    NightState,
    StillnessState,
    WearState,
    dump_state,
    load_state,
)

__all__ = ["NEVER", "Due", "Monitor", "Policy", "Read"]

NEVER = 2**62
_ABSENCE = 31 * DAY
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
        self._diary = diary
        self._exclusions = exclusions
        self._device_changes = sorted(device_changes)
        self._state = load_state(checkpoint) if checkpoint else None
        self._next_epoch = next_epoch
        self._known_baseline: tuple[object, Baseline | None] = (None, None)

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
                state.night = self._pending_night(night_date(back, self._zone).toordinal())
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
        while state.night.search_from < end and self._search(state).at(12) < end:
            events += self._final_night(state, read, Span(first, end), whole_minute(end))
        if local_time(date.fromordinal(state.rhythm_day), 0, self._zone) < whole_minute(end):
            events += self._rhythm(state, read)[:1]
        return [event for event in events if not isinstance(event, Night) or event.final]

    def pending_night(self, read: Read, first: int, newest: int) -> Night | None:
        """The first night that is not final yet, as far as it has got."""
        if self._state is None:
            return None
        search = self._search(self._state)
        end = max(search.read_from, min(whole_minute(newest), search.at(48)))
        minutes = self._exclusions.masking(read)(search.read_from, end)
        return self._observe(self._state, search, minutes, Span(first, NEVER), final=False).night

    def _started(self, first: int) -> MonitorState:
        if self._state is None:
            start, day = whole_minute(first + MINUTE - 1), night_date(first, self._zone).toordinal()
            self._state = MonitorState(
                night=self._pending_night(day),
                morning=MorningState(day=day, check_at=start),
                rhythm_day=local_date(first, self._zone).toordinal(),
                wear=WearState(seen_through=start),
                stillness=StillnessState(watched_from=start, check_at=start),
            )
            self._await_morning(self._state, day)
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
                    self._await_morning(state, night_date(back, self._zone).toordinal())
                else:
                    events += self._morning(state, read, first, watermark)
            for kind, at in state.live.check_at.items():
                state.live.check_at[kind] = self._after_absence(at, newest)
            baseline = self._live_baseline(state)
            check = partial(live.check_live, state.live, self._policy, baseline, read)
            events += away.check_live(state.live, self._exclusions, check, now)
            if next_final > watermark:
                break
            if decide_at <= rhythm_at:
                events += self._final_night(state, read, Span(first, NEVER), decide_at)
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
        if not self._policy.no_movement:
            was_open = state.stillness and state.stillness.still_from is not None
            state.stillness = None
            return [Cleared(stillness.KIND, newest)] if was_open else []
        still = state.stillness or StillnessState(watched_from=newest, check_at=newest)
        state.stillness = still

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

    def _search(self, state: MonitorState, day: int | None = None) -> NightSearch:
        night = self._pending_night(day) if day and day != state.night.day else state.night
        evening = date.fromordinal(night.day)
        return NightSearch(evening, self._zone, self._policy, night.search_from, self._diary)

    def _baseline(self, state: MonitorState) -> Baseline | None:
        key = (state.night.day, state.habits.changed_at)
        if self._known_baseline[0] != key:
            evening, least_days = date.fromordinal(key[0]), self._policy.baseline_days
            made = Baseline.before(evening, state.habits, self._zone, least_days)
            self._known_baseline = key, made
        return self._known_baseline[1]

    def _live_baseline(self, state: MonitorState) -> Baseline | None:
        wanted = self._policy.active_at_night or self._policy.not_up
        return self._baseline(state) if wanted else None

    def _note_device_changes(self, state: MonitorState, now: int) -> None:
        for at in self._device_changes:
            if state.habits.device_noted_at < at <= now:
                note_change(state.habits, at, of_device=True)
                state.habits.device_noted_at = at

    def _observe(
        self,
        state: MonitorState,
        search: NightSearch,
        minutes: Minutes,
        recorded: Span,
        *,
        final: bool,
    ) -> Observation:
        baseline, habits = self._baseline(state), state.habits
        in_bed = search.in_bed(minutes, search.periods(minutes))
        night = measure_night(search, minutes, in_bed, recorded, final=final)
        if baseline:
            night = replace(night, usual=baseline.usual(), main_night=baseline.has_main_night)
        changed_at = habits.device_noted_at if habits.device_changed else None
        seen = observe(search, minutes, in_bed, night, baseline, changed_at)
        reason = self._exclusions.reason_for(search, night)
        return away.unjudged(seen, reason) if reason else seen

    def _final_night(
        self, state: MonitorState, read: Read, recorded: Span, now: int
    ) -> list[Event]:
        """Make the pending night final and judge it, unless it may yet change."""
        search = self._search(state)
        minutes = read(search.read_from, now)
        if recorded.end == NEVER and (later := search.wait_until(search.periods(minutes), now)):
            state.night.decide_at = later
            return []
        self._note_device_changes(state, now)
        seen = self._observe(state, search, minutes, recorded, final=True)
        update = partial(update_conditions, state.habits, seen, self._baseline(state), now)
        findings = away.judge_night(state.habits, self._exclusions, search, update, now)
        was_announced, following = (
            state.morning.announced_day >= state.night.day,
            state.night.day + 1,
        )
        state.night = self._pending_night(following, seen.night.get_up_time)
        state.night.decide_at = max(state.night.decide_at, now)
        if (state.morning.day, state.morning.has_begun) <= (following, False):
            self._await_morning(state, following)
        outside = recorded.start >= search.at(24 + 6) or recorded.end <= search.at(24)
        if outside and seen.night.time_in_bed_minutes is None and not was_announced:
            return findings
        return [seen.night, *findings]

    def _pending_night(self, day: int, last_get_up: int | None = None) -> NightState:
        at = partial(local_time, date.fromordinal(day), zone=self._zone)
        search_from = last_get_up or at(NIGHT_HOURS[1] - 24)
        return NightState(day=day, search_from=search_from, decide_at=at(FIRST_DECISION_HOUR))

    def _await_morning(self, state: MonitorState, day: int) -> None:
        state.morning.day, state.morning.has_begun = day, False
        state.morning.check_at = morning.first_check(
            self._search(state, day), self._baseline(state)
        )

    def _morning(self, state: MonitorState, read: Read, first: int, watermark: int) -> list[Event]:
        """Judge a night early: once it has been broken, and again when it is over."""
        day, now = state.morning.day, state.morning.check_at
        self._note_device_changes(state, now)
        search, baseline = self._search(state, day), self._baseline(state)
        found = morning.look(search, baseline, read, now)
        later = morning.next_check(search, baseline, now)
        if later is None or (found and found.is_over):
            self._await_morning(state, day + 1)
        else:
            state.morning.check_at, state.morning.has_begun = later, True
        if found is None:
            return []
        seen_in = partial(self._observe, state, search, recorded=Span(first, NEVER), final=False)
        fired = judge(seen_in(found.minutes.as_provisional()), baseline)
        if not found.is_over:
            fired = {kind: verdict for kind, verdict in fired.items() if kind == "broken_night"}
        update = partial(raise_early, state.habits, fired, day, now)
        events = away.judge_night(state.habits, self._exclusions, search, update, now)
        # A backlog goes straight to the final night.
        is_backlog = watermark >= search.at(24 + DAY_BOUNDARY_HOUR)
        if not found.is_over or is_backlog or state.morning.announced_day >= day:
            return events
        night = seen_in(found.minutes).night
        if not (night.valid or night.bed_time):
            return events
        state.morning.announced_day = day
        return [night, *events]
