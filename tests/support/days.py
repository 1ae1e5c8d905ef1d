"""Constructed weeks whose states are set by hand, so that every measure is known beforehand."""

from datetime import date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from stream_scoring.daily.minutes import ScoredEpochs
from stream_scoring.daily.policy import Policy
from stream_scoring.daily.report import make_report
from stream_scoring.epochs import State

BERLIN = ZoneInfo("Europe/Berlin")


class Days:
    """Someone who is up throughout, until told otherwise.

    A time is a day's number and an hour on the wall clock: (2, 31) is 07:00 on the fourth day.
    """

    def __init__(self, days, first="2026-01-05", start_hour=12, zone=BERLIN):
        self.zone, self.days, self.first = zone, days, date.fromisoformat(first)
        self.time = np.arange(self.at(0, start_hour), self.at(days, 18), 60)
        self._random = np.random.default_rng(4)
        self.count = self._random.integers(100, 300, len(self.time)).astype(float)
        self.sleep = np.full(len(self.time), State.WAKE, np.int8)
        self.rest = self.sleep.copy()
        self.marker = np.zeros(len(self.time), bool)
        self.off_wrist = np.full(len(self.time), np.nan)
        self.provisional = None  # other Days, if the first states differ from the final ones

    def at(self, day, hour):
        midnight = datetime(self.first.year, self.first.month, self.first.day, tzinfo=self.zone)
        return int((midnight + timedelta(days=day, minutes=round(hour * 60))).timestamp())

    def rows(self, day, start, end):
        return (self.time >= self.at(day, start)) & (self.time < self.at(day, end))

    def put(self, rows, sleep, rest, count):
        self.sleep[rows], self.rest[rows], self.count[rows] = sleep, rest, count
        return self

    def asleep(self, day, start, end):
        rows = self.rows(day, start, end)
        return self.put(rows, State.SLEEP, State.SLEEP, (self.time[rows] // 60 % 20 == 0) * 5)

    def awake_in_bed(self, day, start, end):
        rows = self.rows(day, start, end)
        return self.put(rows, State.WAKE, State.SLEEP, self._random.integers(10, 30, rows.sum()))

    def up(self, day, start, end):
        rows = self.rows(day, start, end)
        return self.put(rows, State.WAKE, State.WAKE, self._random.integers(100, 300, rows.sum()))

    def unworn(self, day, start, end, state=State.OFF_WRIST):
        return self.put(self.rows(day, start, end), state, state, np.nan)

    def scale(self, day, factor):
        self.count[self.rows(day, 7, 23)] *= factor
        return self

    def nights(self, days=None, bed=23, get_up=31):
        for day in range(self.days) if days is None else days:
            self.asleep(day, bed, get_up)
        return self

    def scored(self):
        size = len(self.time)
        return ScoredEpochs(
            self.time,
            np.full(size, 60),
            self.count,
            self.sleep,
            self.rest,
            self.marker,
            np.ones(size, bool),
            self.off_wrist,
            self.sleep if self.provisional is None else self.provisional.sleep,
            self.rest if self.provisional is None else self.provisional.rest,
        )

    def report(self, diary=(), **policy):
        return make_report(self.scored(), self.zone, Policy(**policy), diary)

    def night(self, day, **options):
        wanted = (self.first + timedelta(day)).isoformat()
        (night,) = [night for night in self.report(**options).nights if night.date == wanted]
        return night

    def alerts(self, category="rhythm", **policy):
        return [alert for alert in self.report(**policy).alerts if alert.category == category]
