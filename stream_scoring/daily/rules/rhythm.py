"""The rhythm rules. Each compares one day with the baseline, and says what changed or nothing.

A change must be large in itself and large for this resident. The first keeps a very regular person
from raising alerts over trifles, and the second does the same for an irregular one.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stream_scoring.daily.clock import MINUTE, clock_minutes, say_clock, say_duration
from stream_scoring.daily.rules.baseline import Baseline, Typical
from stream_scoring.daily.rules.observation import Observation
from stream_scoring.daily.spans import Span

# docs/staff/alert-rules.md gives the rules in words, and what these limits catch and cost.
_SPREADS = 3.0
_SHIFT_MINUTES = 140
_EDGE_SHIFT_MINUTES = 45
_NIGHT_ACTIVITY = 0.48
_UP_MINUTES = 180
_RESTLESS_MINUTES = 150
_FALLEN_SHARE = 0.52
_NAP_MINUTES = 210


def _above(value: float, usual: Typical, by: float) -> bool:
    return value - usual.centre >= max(by, _SPREADS * usual.spread)


def day_night_reversed(seen: Observation, baseline: Baseline) -> str | None:
    rest = seen.rest
    if not seen.night_whole or rest is None or rest.minutes < 180:
        return None
    for usual in baseline.usual_nights(seen.evening):
        apart = abs(rest.middle - usual.middle) / MINUTE
        if apart < max(7 * 60, _SPREADS * _timing_spread(baseline)):
            return None
    return f"Day and night reversed: {_say_times(rest, baseline)}"


def timing_shifted(seen: Observation, baseline: Baseline) -> str | None:
    rest = seen.rest
    if not seen.night_whole or rest is None:
        return None
    usual = min(baseline.usual_nights(seen.evening), key=lambda u: abs(rest.middle - u.middle))
    bed, get_up = (rest.start - usual.start) / MINUTE, (rest.end - usual.end) / MINUTE
    shift = abs(bed + get_up) / 2
    both_moved = bed * get_up > 0 and min(abs(bed), abs(get_up)) >= _EDGE_SHIFT_MINUTES
    if not both_moved or shift < max(_SHIFT_MINUTES, 2 * _timing_spread(baseline)):
        return None
    how = f"{say_duration(round(shift / 15) * 15)} {'later' if bed > 0 else 'earlier'}"
    return f"Slept about {how}: {_say_times(rest, baseline)}"


def _timing_spread(baseline: Baseline) -> float:
    return (baseline.bed.spread + baseline.get_up.spread) / 2


def broken_night(seen: Observation, baseline: Baseline) -> str | None:
    if not seen.night_usable or seen.rest is None:
        return None
    up_minutes, usual = seen.night.up_minutes or 0, baseline.always("up_minutes")
    busiest = seen.usual_night_activity
    worse_nights = float(np.percentile(baseline.known("night_activity") or [0], 85))
    active = busiest and busiest.score >= max(
        _NIGHT_ACTIVITY + worse_nights / 2, worse_nights + 0.1
    )
    under = (int(usual.centre + usual.spread) // 10 + 1) * 10
    if _above(up_minutes, usual, by=_UP_MINUTES) or (active and up_minutes >= under + 60):
        return f"Up for {say_duration(up_minutes)} last night; usually under {say_duration(under)}."
    if busiest and active and (busiest.between_rests or not short_night(seen, baseline)):
        hours = " and ".join(say_clock(clock_minutes(at, baseline.zone)) for at in busiest.span)
        return f"Active between {hours} last night; usually resting then."
    return None


def short_night(seen: Observation, baseline: Baseline) -> str | None:
    slept, usual = seen.night.total_sleep_minutes or 0, baseline.always("total_sleep_minutes")
    if not seen.night_whole or usual.centre - slept < max(
        usual.centre / 2, _SPREADS * usual.spread
    ):
        return None
    what = f"Slept only {say_duration(slept)}" if slept else "No sleep seen"
    return f"{what} last night; usually about {_say_roughly(usual.centre)}."


def restless_night(seen: Observation, baseline: Baseline) -> str | None:
    awake, usual = seen.night.waso_minutes or 0, baseline.always("waso_minutes")
    if not seen.night_usable or not _above(awake, usual, by=max(_RESTLESS_MINUTES, usual.centre)):
        return None
    return (
        f"Restless night: awake for {say_duration(awake)} after falling asleep; "
        f"usually about {_say_roughly(usual.centre)}."
    )


def activity_fall(seen: Observation, baseline: Baseline) -> str | None:
    usual = baseline.typical("daytime_counts")
    if seen.daytime_counts is None or usual is None or not usual.centre:
        return None
    share = seen.daytime_counts / usual.centre
    if share > _FALLEN_SHARE:
        return None
    return f"Much less active yesterday: about {round(share * 20) * 5}% of the usual movement."


def daytime_sleep(seen: Observation, baseline: Baseline) -> str | None:
    usual = baseline.typical("nap_minutes")
    if (
        seen.nap_minutes is None
        or usual is None
        or not _above(seen.nap_minutes, usual, by=_NAP_MINUTES)
    ):
        return None
    usually = f"about {_say_roughly(usual.centre)}" if usual.centre >= 5 else "hardly at all"
    return f"Slept {say_duration(seen.nap_minutes)} during the day yesterday; usually {usually}."


def _say_times(rest: Span, baseline: Baseline) -> str:
    bed, get_up = (say_clock(clock_minutes(at, baseline.zone)) for at in rest)
    usually = f"{say_clock(baseline.bed.centre)} to {say_clock(baseline.get_up.centre)}"
    return f"in bed from {bed} to {get_up}; usually {usually}."


def _say_roughly(minutes: float) -> str:
    return say_duration(max(5, round(minutes / 5) * 5))


class Rule(NamedTuple):
    check: Callable[[Observation, Baseline], str | None]
    about_night: bool


# When several rules fire for one day, the first of them names the alert.
RULES = {
    "day_night_reversed": Rule(day_night_reversed, about_night=True),
    "timing_shifted": Rule(timing_shifted, about_night=True),
    "broken_night": Rule(broken_night, about_night=True),
    "short_night": Rule(short_night, about_night=True),
    "activity_fall": Rule(activity_fall, about_night=False),
    "restless_night": Rule(restless_night, about_night=True),
    "daytime_sleep": Rule(daytime_sleep, about_night=False),
}
