"""The rhythm rules. Each compares one day with the baseline, and says what changed or nothing.

A change must be large in itself and large for this resident. The first keeps a very regular person
from raising alerts over trifles, and the second does the same for an irregular one.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stream_scoring.daily.clock import (
    MINUTE,
    clock_minutes,
    say_clock,
    say_day,
    say_duration,
    say_moment,
)
from stream_scoring.daily.records import Severity
from stream_scoring.daily.rules.baseline import Baseline, Typical, percentile
from stream_scoring.daily.rules.observation import Observation
from stream_scoring.daily.spans import Span

# docs/staff/alert-rules.md gives the rules in words, and what these limits catch and cost.
_SPREADS = 3.0
_YOUNG_DAYS = 2  # spreads count 1 + this / days times: a few days understate them
_SHIFT_MINUTES = 140
_EDGE_SHIFT_MINUTES = 45
_PROVISIONAL_MARGIN = 1.3  # provisional bed and get-up times err more
_NIGHT_ACTIVITY = 0.48
_UP_MINUTES = 180
_RESTLESS_MINUTES = 150
_SLEEPLESS_SHARE, _SLEEPLESS_SLEEP_SHARE = 0.62, 0.85
_REGULAR_SPREAD, _IRREGULAR_SPREADS = 0.1, 4.0  # of the rest that a night loses
_MOST_BROKEN_LOSS = 0.52
_ALMOST_NO_SLEEP_MINUTES = 60
_FALLEN_SHARE = 0.49
_BRISK_FALLEN_SHARE, _MEAN_WITH_BRISK_SHARE = 0.55, 0.7
_NAP_MINUTES = 210
TIMING_KINDS = frozenset({"day_night_reversed", "timing_shifted"})


class Verdict(NamedTuple):
    """`loss` is the share of the usual rest, or of the usual daytime activity, that is gone."""

    message: str
    loss: float
    severity: Severity = "warning"


def judge(seen: Observation, baseline: Baseline | None) -> dict[str, Verdict]:
    """The rules that fire, in the order of `RULES`."""
    slept = seen.least_sleep_minutes
    fired = {
        kind: Verdict(message, _loss(kind, seen, baseline))
        for kind, rule in RULES.items()
        if baseline and (message := rule.check(seen, baseline))
    }
    if slept is None or slept > _ALMOST_NO_SLEEP_MINUTES or fired.keys() & TIMING_KINDS:
        return fired
    what = f"Only {say_duration(slept)} of sleep" if slept else "No sleep seen"
    extreme = Verdict(f"{what} in 24 h, including {_say_night(seen)}.", 1.0, "urgent")
    return {"short_night": extreme} | {k: v for k, v in fired.items() if not RULES[k].about_night}


def judge_unfinished(seen: Observation, baseline: Baseline | None) -> dict[str, Verdict]:
    """A night in progress can only be broken, however little sleep it has held so far."""
    if not (baseline and (message := _say_broken(seen, baseline))):
        return {}
    loss = min(_loss("broken_night", seen, baseline), _MOST_BROKEN_LOSS)
    return {"broken_night": Verdict(message, loss)}


def _loss(kind: str, seen: Observation, baseline: Baseline) -> float:
    if not RULES[kind].about_night:
        return _day_loss(seen, baseline)
    loss = max(_night_losses(seen, baseline))
    # The bounds make a sleepless night clearly worse than any other.
    if _is_sleepless(seen, baseline):
        return float(np.clip(loss, 0.7, 1))
    return min(loss, _MOST_BROKEN_LOSS)


def _night_losses(seen: Observation, baseline: Baseline) -> tuple[float, float]:
    """The share of the usual rest that is lost, by the counts, and that of the usual sleep."""
    slept, usual = _sleep(seen, baseline) or (0, None)
    by_sleep = 1 - slept / usual.centre if usual and usual.centre else 0.0
    return seen.lost_rest.share if seen.lost_rest else 0.0, by_sleep


def _is_sleepless(seen: Observation, baseline: Baseline) -> bool:
    rest, sleep = _night_losses(seen, baseline)
    return rest >= _SLEEPLESS_SHARE or sleep >= _SLEEPLESS_SLEEP_SHARE


def _day_loss(seen: Observation, baseline: Baseline) -> float:
    usual = baseline.typical("daytime_counts")
    if seen.daytime_counts is None or usual is None or not usual.centre:
        return 0.0
    return 1 - seen.daytime_counts / usual.centre


def _spreads(baseline: Baseline, spreads: float = _SPREADS) -> float:
    return spreads * (1 + _YOUNG_DAYS / len(baseline.days))


def _above(value: float, usual: Typical, baseline: Baseline, by: float) -> bool:
    return baseline.comparable and value - usual.centre >= max(
        by, _spreads(baseline) * usual.spread
    )


def _sleep(seen: Observation, baseline: Baseline) -> tuple[int, Typical] | None:
    """The sleep of the main night, or else of 24 h, and the usual."""
    if not (seen.night_whole and baseline.comparable):
        return None
    if baseline.has_main_night:
        return seen.night.total_sleep_minutes or 0, baseline.always("total_sleep_minutes")
    slept, usual = seen.daily_sleep_minutes, baseline.typical("daily_sleep_minutes")
    return None if slept is None or usual is None else (slept, usual)


def _stands_out(seen: Observation, baseline: Baseline) -> bool:
    """For someone whose nights vary much, only a night that loses far more rest is news."""
    if (lost := seen.lost_rest) is None:
        return baseline.has_main_night
    irregularity = lost.spread - _REGULAR_SPREAD
    return irregularity <= 0 or lost.share >= _spreads(baseline, _IRREGULAR_SPREADS) * irregularity


def _movable_night(seen: Observation, baseline: Baseline) -> Span | None:
    """The rest, if its length lets it be the usual night at another time."""
    if not (seen.rest and seen.night_whole and baseline.has_main_night and baseline.comparable):
        return None
    usual = baseline.usual_night(seen.evening).minutes
    return seen.rest if max(180, usual / 2) <= seen.rest.minutes <= 2 * usual else None


def day_night_reversed(seen: Observation, baseline: Baseline) -> str | None:
    if (rest := _movable_night(seen, baseline)) is None:
        return None
    for usual in baseline.usual_nights(seen.evening):
        apart = abs(rest.middle - usual.middle) / MINUTE
        if apart < max(7 * 60, _spreads(baseline) * _timing_spread(baseline)):
            return None
    return f"Day and night reversed: {_say_times(rest, baseline)}"


def timing_shifted(seen: Observation, baseline: Baseline) -> str | None:
    if (rest := _movable_night(seen, baseline)) is None:
        return None
    usual = min(baseline.usual_nights(seen.evening), key=lambda u: abs(rest.middle - u.middle))
    bed, get_up = (rest.start - usual.start) / MINUTE, (rest.end - usual.end) / MINUTE
    shift = abs(bed + get_up) / 2
    both_moved = bed * get_up > 0 and min(abs(bed), abs(get_up)) >= _EDGE_SHIFT_MINUTES
    limit = max(_SHIFT_MINUTES, 2 * _timing_spread(baseline))
    limit *= 1 if seen.night.final else _PROVISIONAL_MARGIN
    if not both_moved or shift < limit or not _stands_out(seen, baseline):
        return None
    how = f"{say_duration(round(shift / 15) * 15)} {'later' if bed > 0 else 'earlier'}"
    return f"Slept about {how}: {_say_times(rest, baseline)}"


def _timing_spread(baseline: Baseline) -> float:
    return (baseline.bed.spread + baseline.get_up.spread) / 2


def is_busy(score: float, baseline: Baseline) -> bool:
    """Whether two hours of a night were more active than this resident's worse nights."""
    worse_nights = percentile(baseline.known("night_activity") or [0], 85)
    return score >= max(_NIGHT_ACTIVITY + worse_nights / 2, worse_nights + 0.1)


def broken_night(seen: Observation, baseline: Baseline) -> str | None:
    is_short = _is_sleepless(seen, baseline) and short_night(seen, baseline)
    return None if is_short else _say_broken(seen, baseline)


def _say_broken(seen: Observation, baseline: Baseline) -> str | None:
    if not (seen.night_usable and _stands_out(seen, baseline)):
        return None
    busiest = seen.usual_night_activity
    active = busiest and is_busy(busiest.score, baseline)
    if baseline.has_main_night and baseline.comparable:
        up_minutes, usual = seen.night.up_minutes or 0, baseline.always("up_minutes")
        under = (int(usual.centre + usual.spread) // 10 + 1) * 10
        if _above(up_minutes, usual, baseline, _UP_MINUTES) or (
            active and up_minutes >= under + 60
        ):
            return (
                f"Up for {say_duration(up_minutes)} in {_say_night(seen)}; "
                f"usually under {say_duration(under)}."
            )
    if busiest and active and (busiest.between_rests or not short_night(seen, baseline)):
        return f"Active from {_say_span(busiest.span, baseline)}; usually resting then."
    return None


def short_night(seen: Observation, baseline: Baseline) -> str | None:
    if sleep := _sleep(seen, baseline):
        slept, usual = sleep
        if usual.centre - slept >= max(usual.centre / 2, 120, _spreads(baseline) * usual.spread):
            what = f"Slept only {say_duration(slept)}" if slept else "No sleep seen"
            when = _say_night(seen) if baseline.has_main_night else _say_24_hours(seen)
            return f"{what} in {when}; usually about {_say_roughly(usual.centre)}."
    lost = seen.lost_rest
    if seen.night_usable and lost and lost.share >= max(_SLEEPLESS_SHARE, 2 * lost.spread):
        hours = _say_span(baseline.usual_night(seen.evening), baseline)
        return f"Hardly any rest from {hours}; usually resting then."
    return None


def restless_night(seen: Observation, baseline: Baseline) -> str | None:
    awake, usual = seen.night.waso_minutes or 0, baseline.always("waso_minutes")
    if not (seen.night_usable and seen.night.final and baseline.has_main_night):
        return None
    by = max(_RESTLESS_MINUTES, usual.centre)
    if not (_above(awake, usual, baseline, by) and _stands_out(seen, baseline)):
        return None
    return (
        f"Restless in {_say_night(seen)}: awake for {say_duration(awake)} after falling asleep; "
        f"usually about {_say_roughly(usual.centre)}."
    )


def _has_fallen(seen: Observation, baseline: Baseline, measure: str, to_share: float) -> bool:
    counts, usual = getattr(seen, measure), baseline.typical(measure)
    if counts is None or usual is None or not usual.centre:
        return False
    own_share = np.exp(-_spreads(baseline, 2) * usual.spread / usual.centre)
    return bool(counts / usual.centre <= min(to_share, own_share))


def activity_fall(seen: Observation, baseline: Baseline) -> str | None:
    """One outing can hide a listless day in the mean. The brisk minutes vary less between days."""
    share = 1 - _day_loss(seen, baseline)
    is_listless = share <= _MEAN_WITH_BRISK_SHARE and _has_fallen(
        seen, baseline, "brisk_counts", _BRISK_FALLEN_SHARE
    )
    if not (is_listless or _has_fallen(seen, baseline, "daytime_counts", _FALLEN_SHARE)):
        return None
    percent = f"about {round(share * 20) * 5}%" if share >= 0.025 else "almost none"
    return f"Much less active on {say_day(seen.evening)}: {percent} of the usual movement."


def daytime_sleep(seen: Observation, baseline: Baseline) -> str | None:
    measure = "nap_minutes" if baseline.has_main_night else "daily_sleep_minutes"
    slept, usual = getattr(seen, measure), baseline.typical(measure)
    if slept is None or usual is None or not _above(slept, usual, baseline, by=_NAP_MINUTES):
        return None
    usually = f"about {_say_roughly(usual.centre)}" if usual.centre >= 5 else "hardly at all"
    by_day = f"during the day on {say_day(seen.evening)}"
    when = by_day if baseline.has_main_night else f"in {_say_24_hours(seen)}"
    return f"Slept {say_duration(slept)} {when}; usually {usually}."


def _say_night(seen: Observation) -> str:
    return f"the night of {say_day(seen.evening)}"


def _say_24_hours(seen: Observation) -> str:
    return f"the day and night of {say_day(seen.evening)}"


def _say_span(span: Span, baseline: Baseline) -> str:
    start = say_clock(clock_minutes(span.start, baseline.zone))
    return f"{start} to {say_moment(span.end, baseline.zone)}"


def _say_times(rest: Span, baseline: Baseline) -> str:
    return f"in bed from {_say_span(rest, baseline)}; usually {baseline.say_usual_hours()}."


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
