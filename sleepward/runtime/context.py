"""The context (a journal, its settings and its clock), and the transactions that it opens."""

import json
import time
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import lru_cache
from zoneinfo import ZoneInfo

from ingest.messages.delivery import Rejection
from sleepward.runtime.clock import Clock, Now, has_run_lately
from sleepward.runtime.outages import Outages
from sleepward.settings import Settings
from storage import outbox
from storage.influx import schema as influx_schema
from storage.influx.schema import Point
from storage.journal import Db, Journal, add_to_counters, get_meta, set_meta
from storage.tables.progress import mark_all_for_aggregation
from storage.tables.subjects import Subject
from stream_scoring.engine.batching import Scoring

_POINTS_PER_ENTRY = 2000
_LEAST_PAUSE_SECONDS = 0.03
_LONE_PAUSE_SECONDS = 0.003  # enough for a service that is starting
# What a command needs in order to act as the service would. Secrets are stored masked.
_SHARED_SETTINGS = {
    *("timezone", "sites", "scorer", "rest_scorer", "stage_scorer", "grace_seconds"),
    *("settle_seconds", "alerts", "notify", "quiet_hours", "mqtt_publish", "influx"),
    "resend_minutes",
}


@dataclass(frozen=True)
class ReadTransaction:
    """The journal at one moment, with the settings and the time to read it by."""

    db: Db
    settings: Settings
    now: Now

    @property
    def time(self) -> int:
        return int(self.now.wall)

    def zone(self, site: str) -> ZoneInfo:
        return self.settings.zone_of(site)


@dataclass(frozen=True)
class WriteTransaction(ReadTransaction):
    """Its points go to the outbox, and its counts to the counters, in the same commit."""

    points: list[Point] = field(default_factory=list)
    counts: Counter[str] = field(default_factory=Counter)
    rejected: list[Rejection] = field(default_factory=list)  # its new dead letters
    notifies: bool = True  # False for history, which queues no notice however recent it is

    def to_influx(self, points: Iterable[Point]) -> None:
        if self.settings.influx:
            self.points.extend(points)

    def stamp(self) -> int:
        """Now in milliseconds, but always rising, so that no point overwrites an earlier one."""
        stamp = max(round(self.now.wall * 1000), int(get_meta(self.db, "stamp") or 0) + 1)
        set_meta(self.db, "stamp", stamp)
        return stamp


class Context:
    def __init__(self, journal: Journal, settings: Settings) -> None:
        self.journal, self.settings = journal, settings
        self.clock = journal.query(Clock)
        self.outages = Outages(settings.grace_seconds)

    @contextmanager
    def read(self) -> Iterator[ReadTransaction]:
        with self.journal.read() as db:
            yield ReadTransaction(db, self.settings, self.clock.now())

    @contextmanager
    def write(self, *, notifies: bool = True) -> Iterator[WriteTransaction]:
        with self.journal.write() as db:
            tx = WriteTransaction(db, self.settings, self.clock.now(), notifies=notifies)
            changes_before = db.total_changes
            yield tx
            for first in range(0, len(tx.points), _POINTS_PER_ENTRY):
                lines = "\n".join(tx.points[first : first + _POINTS_PER_ENTRY])
                outbox.enqueue(db, influx_schema.CHANNEL, zlib.compress(lines.encode(), 1))
            add_to_counters(db, tx.counts)
            self.clock.save(db, tx.now, is_idle=db.total_changes == changes_before)

    @contextmanager
    def time_slice(self, *, notifies: bool = True) -> Iterator[WriteTransaction]:
        """For a command beside a running service: a short write, then a pause at least as long."""
        with self.write(notifies=notifies) as tx:
            began, is_alone = time.monotonic(), not has_run_lately(tx.db)
            yield tx
        # The service polls for the lock, and without a pause would never find it free.
        pause = max(_LEAST_PAUSE_SECONDS, time.monotonic() - began)
        time.sleep(_LONE_PAUSE_SECONDS if is_alone else pause)

    def share_settings(self) -> None:
        """Save the settings in the journal, for commands that run beside the service."""
        shared = self.settings.model_dump_json(include=_SHARED_SETTINGS)
        with self.journal.write() as db:
            if get_meta(db, "settings") != shared:
                set_meta(db, "settings", shared)
                mark_all_for_aggregation(db)


@contextmanager
def open_context(settings: Settings, *, create: bool = False) -> Iterator[Context]:
    """Open a data folder under the settings that its service last ran with."""
    with Journal(settings.data, create=create) as journal:
        with journal.read() as db:
            shared = json.loads(get_meta(db, "settings") or "{}")
        if shared:
            stored = Settings(**shared)
            settings = settings.model_copy(update={name: getattr(stored, name) for name in shared})
        yield Context(journal, settings)


def scoring_of(settings: Settings, site: str, subject: Subject | None = None) -> Scoring:
    """A resident's own choice overrides their site's, which overrides the general one."""
    local = settings.site(site)
    sleep, rest = (subject.scorer, subject.rest_scorer) if subject else (None, None)
    return _scoring(
        sleep or local.scorer or settings.scorer,
        rest or local.rest_scorer or settings.rest_scorer,
        local.stage_scorer or settings.stage_scorer,
    )


# Subjects are scored in one call only when they share the same Scoring.
_scoring = lru_cache(maxsize=256)(Scoring)
