"""The rhythm rules. Each compares one day with the baseline, and says what changed or nothing.

A change must be large in itself and large for this resident. The first keeps a very regular person
from raising alerts over trifles, and the second does the same for an irregular one.
"""

from collections.abc import Callable
from datetime import UTC
from typing import NamedTuple

from stream_scoring.daily.baseline import Baseline, Typical, typical_time
from stream_scoring.daily.clock import clock_difference, clock_minutes, say_clock, say_duration
from stream_scoring.daily.observation import Observation
from stream_scoring.daily.spans import Span

_SPREADS = 3.0


def _above(value: float, usual: Typical, by: float) -> bool:
    return value - usual.centre >= max(by, _SPREADS * usual.spread)


def _shift_minutes(seen: Observation, baseline: Baseline) -> tuple[float, float] | None:
    """How much later than usual bed and get-up time were.

    After the clocks change, some people follow the clock and some their body. Whichever explains
    the night better is taken, so the change of the clocks itself is never a shift.
    """
    bed, get_up = seen.night.bed_time, seen.night.get_up_time
    if bed is None or get_up is None:
        return None
    readings = []
    for zone in (baseline.zone, UTC):
        usual_bed = typical_time([day.bed_time for day in baseline.days], zone)
        usual_get_up = typical_time([day.get_up_time for day in baseline.days], zone)
        readings.append(
            (
                clock_difference(clock_minutes(bed, zone), usual_bed.centre),
                clock_difference(clock_minutes(get_up, zone), usual_get_up.centre),
            )
        )
    return min(readings, key=lambda reading: abs(sum(reading)))


def _say_times(seen: Observation, baseline: Baseline) -> str:
    bed, get_up = (
        say_clock(clock_minutes(at or 0, baseline.zone))
        for at in (seen.night.bed_time, seen.night.get_up_time)
    )
    usually = f"{say_clock(baseline.bed.centre)} to {say_clock(baseline.get_up.centre)}"
    return f"in bed from {bed} to {get_up}; usually {usually}."


def day_night_reversed(seen: Observation, baseline: Baseline) -> str | None:
    if not seen.night_whole or seen.night.bed_time is None or seen.night.get_up_time is None:
        return None
    rest = Span(seen.night.bed_time, seen.night.get_up_time)
    usual = baseline.usual_night(seen.evening)
    if rest.minutes >= 180 and rest.overlap_minutes(usual) < min(rest.minutes, usual.minutes) / 5:
        if seen.up_minutes >= usual.minutes / 2:
            return f"Day and night reversed: {_say_times(seen, baseline)}"
    return None


def timing_shifted(seen: Observation, baseline: Baseline) -> str | None:
    shifts = _shift_minutes(seen, baseline)
    if not seen.night_whole or shifts is None:
        return None
    shift = sum(shifts) / 2
    if abs(shift) < 150 or min(edge * shift / abs(shift) for edge in shifts) < 60:
        return None
    way = "later" if shift > 0 else "earlier"
    return f"Slept about {say_duration(round(abs(shift) / 15) * 15)} {way}: {_say_times(seen, baseline)}"


def broken_night(seen: Observation, baseline: Baseline) -> str | None:
    up_minutes, usual = seen.night.up_minutes or 0, baseline.always("up_minutes")
    if not seen.night_usable or not _above(up_minutes, usual, by=90):
        return None
    under = (int(usual.centre + usual.spread) // 10 + 1) * 10
    return f"Up for {say_duration(up_minutes)} last night; usually under {say_duration(under)}."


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
    if not seen.night_usable or not _above(awake, usual, by=max(120, usual.centre)):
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
    if share > 0.48:
        return None
    return f"Much less active yesterday: about {round(share * 20) * 5}% of the usual movement."


def daytime_sleep(seen: Observation, baseline: Baseline) -> str | None:
    usual = baseline.typical("nap_minutes")
    if seen.nap_minutes is None or usual is None or not _above(seen.nap_minutes, usual, by=180):
        return None
    usually = f"about {_say_roughly(usual.centre)}" if usual.centre >= 5 else "hardly at all"
    return f"Slept {say_duration(seen.nap_minutes)} during the day yesterday; usually {usually}."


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
    "activity_fall": Rule(activity_fall, about_night=False),
    "short_night": Rule(short_night, about_night=True),
    "restless_night": Rule(restless_night, about_night=True),
    "daytime_sleep": Rule(daytime_sleep, about_night=False),
}
