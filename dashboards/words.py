"""Times, dates and numbers as the page and the report write them. Unknown is a dash."""

from datetime import date, datetime, tzinfo

from stream_scoring.daily.clock import local_date, say_clock, say_day
from stream_scoring.daily.records import TimeSource

UNKNOWN = "\N{EN DASH}"


def day(value: date | str, *, year: bool = False) -> str:
    value = date.fromisoformat(value) if isinstance(value, str) else value
    return say_day(value) + f" {value.year}" * year


def time_of_day(at: int | None, zone: tzinfo, source: TimeSource | None = None) -> str:
    """An estimate begins with a tilde. A time that the clocks repeat says which one it is."""
    if at is None:
        return UNKNOWN
    wall = datetime.fromtimestamp(at, zone)
    is_repeated = wall.replace(fold=0).utcoffset() != wall.replace(fold=1).utcoffset()
    which = (" (1st)", " (2nd)")[wall.fold] if is_repeated else ""
    return f"{'~' * (source == 'estimate')}{wall:%H:%M}{which}"


def moment(at: int, zone: tzinfo, today: date | None = None) -> str:
    """With as much of the date as is needed on `today`, or with all of it."""
    when = local_date(at, zone)
    if when == today:
        return time_of_day(at, zone)
    return f"{day(when, year=today is None or when.year != today.year)}, {time_of_day(at, zone)}"


def clock(minutes: float | None) -> str:
    return UNKNOWN if minutes is None else say_clock(minutes)


def length(minutes: float | None) -> str:
    """As h:mm, for tables."""
    return UNKNOWN if minutes is None else f"{round(minutes) // 60}:{round(minutes) % 60:02}"


def number(value: float | None, decimals: int = 0, unit: str = "") -> str:
    return UNKNOWN if value is None else f"{value:.{decimals}f}{unit}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
