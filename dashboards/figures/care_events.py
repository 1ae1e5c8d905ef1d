"""Care events as the plots mark them, and their before-and-after comparisons in words."""

from collections.abc import Sequence
from datetime import date, timedelta, tzinfo
from typing import NamedTuple

from dashboards import words
from dashboards.figures.period import DateRange
from storage.tables.care_events import CareEvent
from stream_scoring.daily.clock import clock_minutes, local_date
from stream_scoring.daily.comparison import MIN_NIGHTS, WINDOW_NIGHTS, Change, compare, night_of
from stream_scoring.daily.records import Night

HEADINGS = ("Mean", "Before", "After", "Change", "95% interval", "Nights", "Reading")
CAUTION = (
    "A difference does not show that the event caused it: other things change too, and a bad spell"
    " often eases by itself. Now and then a measure differs by chance. “No clear change” does not"
    " rule one out."
)
_TITLES = {
    "daily_sleep_minutes": "Daily sleep",
    "daily_rest_minutes": "Daily rest",
    "daily_rest_bouts": "Rests a day",
    "total_sleep_minutes": "Main sleep",
    "waso_minutes": "Awake in the night",
    "nap_minutes": "Naps",
}
_MOST_NAMED = 3


class Row(NamedTuple):
    cells: tuple[str, ...]  # under `HEADINGS`
    is_clear: bool


class BeforeAndAfter(NamedTuple):
    summary: str
    rows: list[Row]
    notes: list[str]


class ShownEvent(NamedTuple):
    event: CareEvent
    number: int | None  # as the plots mark it; None if it lies outside them
    when: str
    comparison: BeforeAndAfter | None  # None if none of its nights lies in the period


class Mark(NamedTuple):
    """Events too close to be told apart in a plot share a mark."""

    text: str
    day: date
    clock: int


def shown_events(
    events: Sequence[CareEvent], nights: Sequence[Night], zone: tzinfo, period: DateRange | None
) -> list[ShownEvent]:
    """All of them, oldest first. `nights` must reach beyond the period."""
    shown, marked = [], 0
    for event in events:
        day, reach = local_date(event.time, zone), timedelta(WINDOW_NIGHTS)
        # The actogram's last row holds the day after the period.
        is_marked = period is not None and period.first <= day <= period.last + timedelta(1)
        is_near = period is not None and period.first - reach <= day <= period.last + reach
        marked += is_marked
        comparison = before_and_after(event, events, nights, zone) if is_near else None
        shown.append(
            ShownEvent(event, marked if is_marked else None, say_when(event, zone), comparison)
        )
    return shown


def marks(shown: Sequence[ShownEvent], zone: tzinfo, apart_seconds: float) -> list[Mark]:
    groups: list[list[ShownEvent]] = []
    for each in (each for each in shown if each.number):
        if not groups or each.event.time - groups[-1][0].event.time >= apart_seconds:
            groups.append([])
        groups[-1].append(each)
    return [
        Mark(
            f"{first.number}\N{EN DASH}{rest[-1].number}" if rest else str(first.number),
            local_date(first.event.time, zone),
            clock_minutes(first.event.time, zone),
        )
        for first, *rest in groups
    ]


def say_when(event: CareEvent, zone: tzinfo) -> str:
    if event.has_time:
        return words.moment(event.time, zone)
    return words.day(local_date(event.time, zone), year=True)


def neighbours(event: CareEvent, events: Sequence[CareEvent], zone: tzinfo) -> list[CareEvent]:
    """The other events among the nights that are compared."""
    night = night_of(event.time, zone)
    return [
        other
        for other in events
        if other.id != event.id and abs((night_of(other.time, zone) - night).days) <= WINDOW_NIGHTS
    ]


def before_and_after(
    event: CareEvent, events: Sequence[CareEvent], nights: Sequence[Night], zone: tzinfo
) -> BeforeAndAfter:
    found = compare(nights, event.time, zone)
    summary = f"{words.counted(found.nights_before, 'night')} before, {found.nights_after} after"
    if min(found.nights_before, found.nights_after) < MIN_NIGHTS:
        summary += f": too few to judge, which takes {MIN_NIGHTS} on each side"
    notes = [
        f"The valid, final nights from {words.day(found.first)} to {words.day(found.last)},"
        f" without that of {words.day(found.night)}. Days run from 08:00."
        " Lengths are h:mm."
    ]
    if others := neighbours(event, events, zone):
        named = [f"{e.label} ({words.day(local_date(e.time, zone))})" for e in others[:_MOST_NAMED]]
        more = f"; and {len(others) - len(named)} more" if len(others) > len(named) else ""
        notes.append(f"Also in these weeks: {'; '.join(named)}{more}.")
    return BeforeAndAfter(summary, [_row(change) for change in found.changes], notes)


def _row(change: Change) -> Row:
    def size(value: float) -> str:
        return words.length(value) if change.measure.endswith("minutes") else f"{value:.1f}"

    def signed(value: float) -> str:
        sign = "+" if value > 0 else "\N{MINUS SIGN}"
        return sign * (size(abs(value)) != size(0)) + size(abs(value))

    if change.is_clear:
        reading = "More after" if change.difference > 0 else "Less after"
    elif change.interval:
        reading = "No clear change"
    elif min(change.nights_before, change.nights_after) < MIN_NIGHTS:
        reading = "Too few nights"
    else:
        reading = "No variation to judge by"
    cells = (
        _TITLES[change.measure],
        size(change.before),
        size(change.after),
        signed(change.difference),
        " to ".join(map(signed, change.interval)) if change.interval else words.UNKNOWN,
        f"{change.nights_before} / {change.nights_after}",
        reading,
    )
    return Row(cells, change.is_clear)
