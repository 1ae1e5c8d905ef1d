"""The ward view's data, cached between polls and shared by the pages that show it.

Ingest runs in the same process, so the work is bounded four ways: a board holds a limited number of
rows, a row is rebuilt only when its inputs change, a refresh reads histories for a limited time,
and the pause between refreshes grows with their cost.
"""

import re
import secrets
import time
from collections import defaultdict
from collections.abc import Callable, MutableMapping
from datetime import datetime, tzinfo
from functools import cache, lru_cache
from typing import Any, NamedTuple

from dashboards import words
from dashboards.ward.history import BIN_SECONDS, History, read_history, strip_span
from dashboards.ward.rows import (
    RECENT_SECONDS,
    DeviceStatus,
    Json,
    RowInputs,
    alert_row,
    row,
    urgency,
)
from dashboards.ward.selection import Selection, Selector
from storage.journal import Db, Journal, read_counters
from storage.queries.listings import devices_worn
from storage.tables.alert_notes import notes_of
from storage.tables.alerts import unresolved_of, unresolved_of_whole_sites
from storage.tables.audit import who_answered
from storage.tables.devices import is_site_silent
from storage.tables.progress import get_progress
from storage.tables.subjects import Subject, subjects_by_keys
from stream_scoring.daily.alerts import Alert
from stream_scoring.daily.clock import DAY, clock_minutes, local_date, say_clock

ZoneOf = Callable[[str], tzinfo]

# Work is measured in CPU time, since time spent waiting takes nothing from ingest.
_HISTORY_SECONDS = 0.15
_LONGEST_CATCH_UP_SECONDS = 1.0  # on the wall clock, since every page waits for it
_LEAST_PAUSE_SECONDS = 0.5
_MOST_PAUSE_SECONDS = 10  # an alert must not wait longer, whatever it costs
_PAUSE_PER_SECOND_OF_WORK = 3


class _CachedRow(NamedTuple):
    inputs: RowInputs
    row: Json
    revision: int
    rank: tuple[Any, ...]


class Board:
    def __init__(
        self,
        zone_of: ZoneOf,
        clock: Callable[[], float] = time.time,
        history_seconds: float = _HISTORY_SECONDS,
        *,
        selection: Selection | None = None,
        histories: MutableMapping[int, History] | None = None,
    ) -> None:
        """For one thread at a time. Boards that share `histories` read each one only once."""
        self._zone_of, self._clock, self._history_seconds = zone_of, clock, history_seconds
        self._selection = selection or Selection()
        self._selector = Selector(self._selection)
        self._histories = {} if histories is None else histories
        self._run = secrets.token_hex(4)  # so that a version from before a restart never matches
        self._revision = self._order_revision = 0
        self._entries: dict[int, _CachedRow] = {}
        self._order: list[str] = []
        self._heading: Json = {}
        self._due = 0.0
        self.work = 0.0  # the processor time of the last refresh

    def __len__(self) -> int:
        return len(self._entries)

    def changes(
        self, journal: Journal, version: str = "", *, fresh: bool = False, others_work: float = 0
    ) -> Json:
        """The rows that differ from those of `version`, and the order if that does.

        `fresh` is for a page that has just changed something, and must see the result.
        `others_work` is the `work` of the other boards in use, which share one budget.
        """
        if fresh or time.monotonic() >= self._due:
            began = time.thread_time()
            with journal.read() as db:
                self._refresh(db, int(self._clock()))
            self.work = time.thread_time() - began
            pause = _PAUSE_PER_SECOND_OF_WORK * (self.work + others_work)
            pause = min(max(_LEAST_PAUSE_SECONDS, pause), _MOST_PAUSE_SECONDS)
            self._due = time.monotonic() + pause
        known = re.fullmatch(rf"{self._run}-([0-9]{{1,12}})", version)
        seen = int(known[1]) if known else -1
        return self._heading | {
            "version": f"{self._run}-{self._revision}",
            "order": self._order if self._order_revision > seen else None,
            "rows": [entry.row for entry in self._entries.values() if entry.revision > seen],
        }

    def _refresh(self, db: Db, now: int) -> None:
        members = self._selector.select(db)
        subjects = [subject for subject in subjects_by_keys(db, members.keys) if subject.watched]
        everyone = self._read_inputs(db, now, subjects)
        self._catch_up(db, now, everyone)
        self._revision += 1
        self._entries = {key: self._entry(key, inputs) for key, inputs in everyone.items()}
        order = [entry.row["key"] for entry in sorted(self._entries.values(), key=lambda e: e.rank)]
        if order != self._order:
            self._order, self._order_revision = order, self._revision
        sites = sorted({inputs.subject.site for inputs in everyone.values()})
        site_alerts = unresolved_of_whole_sites(db, self._selection.sites)
        names, notes = who_answered(db, site_alerts), notes_of(db, [a.id for a in site_alerts])
        is_everyone = self._selection.sites is None
        self._heading = {
            "sites": {site: _site(self._zone_of(site), now) for site in sites},
            "default_site": _site(self._zone_of((self._selection.sites or ("",))[0]), now),
            "strip_start": strip_span(now).start // BIN_SECONDS,
            "site_alerts": [
                alert_row(
                    alert,
                    zone := self._zone_of(alert.site),
                    local_date(now, zone),
                    names,
                    notes,
                )
                for alert in site_alerts
            ],
            "rejected": read_counters(db).get("messages_rejected", 0) if is_everyone else 0,
            "total": members.total,
            "hides_alerts": members.hides_alerts,
        }

    def _read_inputs(self, db: Db, now: int, subjects: list[Subject]) -> dict[int, RowInputs]:
        site_is_silent = cache(lambda site: is_site_silent(db, site))
        today = cache(lambda zone: local_date(now, zone))
        worn = {
            key: DeviceStatus(
                d.id,
                d.battery,
                d.battery_low,
                d.silent or site_is_silent(d.site),
                d.report_seconds,
                d.clock_error,
            )
            for key, d in devices_worn(db, [subject.key for subject in subjects], now).items()
        }
        alerts = _alerts_of(db, subjects)
        everyone = {}
        for subject in subjects:
            zone, progress = self._zone_of(subject.site), get_progress(db, subject.key)
            own = tuple(alerts.get((subject.site, subject.id), ()))
            device = worn.get(subject.key)
            recent_seconds = RECENT_SECONDS + (device.usual_delay if device else 0)
            everyone[subject.key] = RowInputs(
                subject=subject,
                zone=zone,
                today=today(zone),
                progress=progress,
                is_recent=bool(progress and now - progress.newest < recent_seconds),
                device=device,
                alerts=own,
                answered_by=who_answered(db, own),
                notes=notes_of(db, [alert.id for alert in own]),
                history=self._histories.get(subject.key) if progress else None,
            )
        return everyone

    def _catch_up(self, db: Db, now: int, everyone: dict[int, RowInputs]) -> None:
        """Read the histories that have waited longest, for as long as time allows."""

        def priority(inputs: RowInputs) -> tuple[Any, ...]:
            return (inputs.history.read_at,) if inputs.history else (0, _rank(inputs))

        work_limit = time.thread_time() + self._history_seconds
        deadline = time.monotonic() + _LONGEST_CATCH_UP_SECONDS
        for inputs in sorted(everyone.values(), key=priority):
            progress, device = inputs.progress, inputs.device.id if inputs.device else None
            history = inputs.history
            if progress and (history is None or history.is_behind(progress, device, now)):
                history = read_history(db, progress, device, history, now)
                self._histories[inputs.subject.key] = history
                everyone[inputs.subject.key] = inputs._replace(history=history)
                if time.thread_time() >= work_limit or time.monotonic() >= deadline:
                    return

    def _entry(self, key: int, inputs: RowInputs) -> _CachedRow:
        before = self._entries.get(key)
        if before and before.inputs == inputs:
            return before
        made = row(inputs)
        revision = before.revision if before and before.row == made else self._revision
        return _CachedRow(inputs, made, revision, _rank(inputs))


def _alerts_of(db: Db, subjects: list[Subject]) -> dict[tuple[str, str | None], list[Alert]]:
    ids: defaultdict[str, list[str]] = defaultdict(list)
    for subject in subjects:
        ids[subject.site].append(subject.id)
    alerts: defaultdict[tuple[str, str | None], list[Alert]] = defaultdict(list)
    for site, own in ids.items():
        for alert in unresolved_of(db, site, own):
            alerts[site, alert.subject].append(alert)
    return alerts


def _rank(inputs: RowInputs) -> tuple[Any, ...]:
    """The sort key of a row: by urgency, then by site, room and name."""
    subject = inputs.subject
    most_urgent = min(map(urgency, inputs.alerts), default=(True, 9))
    names = map(natural_order, (subject.room or "", subject.display_name or subject.id))
    return inputs.group, most_urgent, subject.site, not subject.room, *names, subject.id


def natural_order(text: str) -> list[str]:
    """Sorts room 9 before room 10."""
    pieces = re.split(r"([0-9]+)", text.casefold())
    return [piece.zfill(12) if place % 2 else piece for place, piece in enumerate(pieces)]


def _site(zone: tzinfo, now: int) -> Json:
    wall = datetime.fromtimestamp(now, zone)
    return {
        "zone": str(zone),
        "clock": f"{words.day(wall.date())}, {wall:%H:%M:%S}",
        "hours": _hours(zone, strip_span(now).start),
    }


@lru_cache(maxsize=64)
def _hours(zone: tzinfo, start: int) -> list[tuple[float, str]]:
    """Where the strip passes every sixth hour of the wall clock, as a share of its length."""
    clocks = ((at, clock_minutes(at, zone)) for at in range(start, start + DAY, BIN_SECONDS))
    return [((at - start) / DAY, say_clock(clock)) for at, clock in clocks if clock % 360 == 0]
