"""Dates as files write them, and which of their numbers is the day."""

import re
import unicodedata
from collections.abc import Collection, Iterable
from datetime import date

from ingest.files.options import DateOrder

FIRST_YEAR, LAST_YEAR = 1900, 2199
_UNIX_DAY = date(1970, 1, 1).toordinal()
# How months begin in English, French, German, Dutch, Italian, Spanish and Portuguese.
_MONTHS = (
    ("jan", "gen", "ene"),
    ("feb", "fev"),
    ("mar", "mrz", "mrt", "maa", "mae"),
    ("apr", "avr", "abr"),
    ("may", "mai", "mei", "mag"),
    ("jun", "juin", "giu"),
    ("jul", "juil", "lug"),
    ("aug", "aou", "ago"),
    ("sep", "set"),
    ("oct", "okt", "ott", "out"),
    ("nov",),
    ("dec", "dez", "dic"),
)
_PART = re.compile(r"([0-9]{1,4})(?![0-9])(?:st|nd|rd|th|er)?|([a-z]+)|[0-9]+")
_ORDER_NAMES = {"dmy": "day, month, year", "mdy": "month, day, year", "ymd": "year, month, day"}

_Days = dict[DateOrder, int]


class DateError(ValueError):
    def __init__(self, written: str, cause: str) -> None:
        super().__init__(cause)
        self.written = written


def is_date(written: str) -> bool:
    return len(written) < 40 and bool(_candidates(written))


def read_dates(
    dates: Collection[str],
    order: DateOrder | None = None,
    default_order: DateOrder | None = None,
    other_dates: Iterable[str] = (),
) -> dict[str, int]:
    """Each date in days since 1970, all in the same order of day and month.

    Without `order`, it is the one that gives real dates, then consecutive days, then real
    `other_dates` (those of a header). `default_order` is the format's own, and settles a tie.
    """
    candidates = {written: _candidates(written) for written in dates}
    possible: list[DateOrder] = [order] if order else ["dmy", "mdy", "ymd"]
    for written, days in candidates.items():
        if not days:
            raise DateError(written, f"has no date of the years {FIRST_YEAR} to {LAST_YEAR}")
        if not any(each in days for each in possible):
            raise DateError(written, f"is not a date in the order {_ORDER_NAMES[possible[0]]}")
        possible = [each for each in possible if each in days]

    runs = {each: _consecutive({days[each] for days in candidates.values()}) for each in possible}
    possible = [each for each in possible if runs[each] == max(runs.values())]
    for other in map(_candidates, other_dates):
        possible = [each for each in possible if each in other] or possible
    if default_order in possible:
        possible = [default_order]
    if len(possible) > 1 and "ymd" in possible:
        possible.remove("ymd")  # a year of two digits seldom comes first
    for written, days in candidates.items():
        # Dotted dates have the day first wherever they are written.
        if len({days[each] for each in possible}) > 1 and written.count(".") < 2:
            raise DateError(
                written, "may have the day or the month first; give --date-order dmy or mdy"
            )
    return {written: days[possible[0]] for written, days in candidates.items()}


def _consecutive(days: set[int]) -> int:
    return sum(day + 1 in days for day in days)


def _candidates(written: str) -> _Days:
    """The day that `written` means in each date order for which it is valid."""
    plain = unicodedata.normalize("NFKD", written.lower()).encode("ascii", "ignore").decode()
    if re.fullmatch(r"\d{8}", plain):
        plain = f"{plain[:4]}-{plain[4:6]}-{plain[6:]}"
    parts = _PART.findall(plain)
    numbers = [number for number, _ in parts if number]
    months = [month for _, word in parts if (month := _month(word))]
    if len(numbers) == 2 and months:  # a weekday comes before the month, and may resemble one
        year, day = numbers if len(numbers[0]) == 4 else reversed(numbers)
        return _in_any_order(_day(year, str(months[-1]), day))
    if len(numbers) != 3:
        return {}
    first, second, third = numbers
    if len(first) == 4:
        return _in_any_order(_day(first, second, third))
    days: dict[DateOrder, int | None] = {
        "dmy": _day(third, second, first),
        "mdy": _day(third, first, second),
        "ymd": _day(first, second, third),
    }
    return {order: day for order, day in days.items() if day is not None}


def _in_any_order(day: int | None) -> _Days:
    return {} if day is None else {"dmy": day, "mdy": day, "ymd": day}


def _month(word: str) -> int | None:
    return next((n for n, starts in enumerate(_MONTHS, start=1) if word.startswith(starts)), None)


def _day(year: str, month: str, day: str) -> int | None:
    century = 0 if len(year) != 2 else 1900 if int(year) >= 70 else 2000
    if not FIRST_YEAR <= century + int(year) <= LAST_YEAR:
        return None
    try:
        return date(century + int(year), int(month), int(day)).toordinal() - _UNIX_DAY
    except ValueError:
        return None
