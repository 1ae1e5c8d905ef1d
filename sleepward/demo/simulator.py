"""The demo's simulated ward: twelve invented residents. It supports no claim about accuracy.

Each day is drawn from a generator seeded with the resident and the date, so any two requests agree
where they overlap. Counts are log-normal and come in bouts, roughly as older people's wrists give.
"""

from dataclasses import dataclass, field
from datetime import date, datetime, time, timedelta
from typing import Literal, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from stream_scoring.daily.spans import Span
from stream_scoring.epochs import Epoch
from stream_scoring.operators import Bools, Floats

Disruption = Literal["wandering", "shifted", "reversed", "declining", "failing"]

_STAGGER_SECONDS = 5
_DAY_STARTS = time(17)  # everyone is up then, whatever their disruption
_BATTERY_DAYS = 18


class Habits(NamedTuple):
    name: str
    bed_hour: float
    hours_in_bed: float
    daytime_count: float
    nap_chance: float
    toilet_visits: float
    disruption: Disruption | None = None
    disrupted_nights: int = 0


_WARD = (
    Habits("Ada Acorn", 21.5, 9.0, 210, 0.5, 0.8),
    Habits("Basil Bramble", 22.2, 8.5, 150, 0.7, 1.2, "wandering", 2),
    Habits("Cora Clover", 20.8, 10.0, 90, 0.9, 0.5),
    Habits("Dov Dandelion", 22.8, 8.0, 280, 0.2, 1.0),
    Habits("Edith Elderberry", 21.2, 9.2, 170, 0.4, 0.7, "shifted", 3),
    Habits("Felix Fern", 21.8, 9.3, 120, 0.8, 1.6),
    Habits("Greta Gorse", 22.0, 8.8, 230, 0.5, 0.6, "declining", 4),
    Habits("Hugo Heather", 20.5, 10.3, 70, 0.9, 0.4),
    Habits("Ines Ivy", 23.0, 8.2, 190, 0.3, 1.1),
    Habits("Jonas Juniper", 21.6, 9.0, 140, 0.6, 0.9, "reversed", 3),
    Habits("Kiku Kelp", 21.0, 9.5, 110, 0.7, 1.3),
    Habits("Lena Larch", 22.4, 8.6, 250, 0.4, 0.8),
)


class _Day(NamedTuple):
    first_minute: int
    counts: Floats  # NaN in a gap
    off_wrist: Bools


@dataclass(frozen=True)
class SimulatedResident:
    number: int
    habits: Habits
    zone: ZoneInfo
    last_night: date
    is_bedbound: bool = False
    motionless: Span | None = None
    left_at: int | None = None  # their watch sends nothing from then on
    _days: dict[date, _Day] = field(default_factory=dict, repr=False, compare=False)

    @property
    def id(self) -> str:
        return f"sim-{self.number + 1:02}"

    @property
    def name(self) -> str:
        return self.habits.name

    @property
    def room(self) -> str:
        return str(101 + self.number)

    def epochs(self, start: int, end: int) -> list[Epoch]:
        """The 60 s epochs that start at or after `start` and before `end`."""
        phase, end = self.number * _STAGGER_SECONDS, min(end, self.left_at or end)
        minute, stop = -((phase - start) // 60), -((phase - end) // 60)
        epochs: list[Epoch] = []
        while minute < stop:
            day = self._day_of(minute)
            part = slice(minute - day.first_minute, stop - day.first_minute)
            counts, flags = day.counts[part].tolist(), day.off_wrist[part].tolist()
            times = range(minute * 60 + phase, (minute + len(counts)) * 60, 60)
            epochs += [
                Epoch(at, 60, count if count >= 0 else None, off_wrist)
                for at, count, off_wrist in zip(times, counts, flags, strict=True)
            ]
            minute += len(counts)
        return epochs

    def battery(self, time: int) -> float:
        """Percent. It runs down to 8 and is then charged, on another day for each resident."""
        used = (time / 86400 / _BATTERY_DAYS + self.number / len(_WARD)) % 1
        return round(100 - 92 * used, 1)

    def _day_of(self, minute: int) -> _Day:
        local = datetime.fromtimestamp(minute * 60, self.zone)
        evening = local.date() - timedelta(days=local.time() < _DAY_STARTS)
        if evening not in self._days:
            self._days.clear()  # the live demo only ever asks for the present day again
            self._days[evening] = self._draw_day(evening)
        return self._days[evening]

    def _draw_day(self, evening: date) -> _Day:
        random = np.random.default_rng([self.number, evening.toordinal()])
        midnight = datetime.combine(evening, time(), self.zone)

        def minute_at(hour: float) -> int:
            return int((midnight + timedelta(hours=hour)).timestamp() // 60)

        first = minute_at(_DAY_STARTS.hour)
        size = minute_at(_DAY_STARTS.hour + 24) - first

        def spell(hour: float, minutes: float) -> slice:
            begin = max(0, minute_at(hour) - first)
            return slice(begin, begin + int(minutes))

        habits = self.habits
        nights_in = habits.disrupted_nights - (self.last_night - evening).days
        disruption = habits.disruption if nights_in > 0 else None
        bed = habits.bed_hour + random.normal(0, 0.3)
        hours = habits.hours_in_bed + random.normal(0, 0.3)
        level = habits.daytime_count * random.lognormal(0, 0.08)
        if disruption == "shifted":
            bed += 4
        elif disruption == "reversed":
            bed, hours = bed + 10, hours - 1.5
        elif disruption == "declining":
            level *= max(0.3, 0.7**nights_in)
        elif disruption == "failing":
            level *= max(0.05, 0.6**nights_in)

        resting = np.zeros(size, dtype=bool)
        resting[spell(bed, hours * 60)] = True
        for _ in range(random.poisson(habits.toilet_visits)):
            resting[spell(bed + random.uniform(1.5, hours - 1), random.uniform(4, 11))] = False
        if disruption == "wandering":
            resting[spell(bed + random.uniform(2.5, 4), random.uniform(115, 150))] = False
        if random.random() < habits.nap_chance:
            resting[spell(24 + random.uniform(12.8, 14.8), random.uniform(30, 80))] = True
        if self.is_bedbound:  # dozes at any hour, and moves little when awake
            resting, level = _bouts(random, size, 60) > -0.9, 0.6 * level
        count = np.where(resting, _resting_counts(random, size), _waking_counts(random, size))
        count = np.round(count * level)

        off_wrist = np.zeros(size, dtype=bool)
        if random.random() < 0.3:  # a wash
            off_wrist[spell(24 + random.uniform(9, 11), random.uniform(20, 50))] = True
        if random.random() < 0.03:  # a watch forgotten after a wash
            off_wrist[spell(24 + random.uniform(9, 12), random.uniform(130, 240))] = True
        count[off_wrist] = 0
        if random.random() < 0.15:  # out of radio range
            gap = spell(random.uniform(17, 40), random.uniform(5, 60))
            count[gap], off_wrist[gap] = np.nan, False
        if self.motionless:
            times = (first + np.arange(size)) * 60
            still = (self.motionless.start <= times) & (times < self.motionless.end)
            count[still], off_wrist[still] = 0, False
        return _Day(first, count, off_wrist)


def simulated_ward(zone: ZoneInfo, now: int) -> list[SimulatedResident]:
    """The ward, with its disruptions beginning a few nights before `now` and lasting."""
    last_night = datetime.fromtimestamp(now, zone).date() - timedelta(days=1)
    return [
        SimulatedResident(number, habits, zone, last_night) for number, habits in enumerate(_WARD)
    ]


def _bouts(random: np.random.Generator, size: int, minutes: float) -> Floats:
    """Noise of unit variance, correlated over about `minutes`."""
    kernel = np.exp(-np.arange(int(5 * minutes)) / minutes)
    noise = random.normal(size=size + len(kernel) - 1)
    return np.convolve(noise, kernel / np.linalg.norm(kernel), "valid").astype(np.float64)


def _waking_counts(random: np.random.Generator, size: int) -> Floats:
    """Multiples of the resident's median count. The quietest bouts hold still minutes."""
    vigour = 0.7 * _bouts(random, size, 14) + 0.6 * random.normal(size=size)
    return np.where(vigour < -1.4, 0.0, np.exp(np.where(vigour > 0, 0.75, 1.5) * vigour))


def _resting_counts(random: np.random.Generator, size: int) -> Floats:
    """Mostly still, with clusters of small movements and the odd turn in bed."""
    stir = 0.55 * _bouts(random, size, 4) + 0.83 * random.normal(size=size)
    return np.where(stir > 0.95, np.minimum(random.lognormal(-2.3, 1.2, size), 2.0), 0.0)
