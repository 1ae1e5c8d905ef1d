"""A data folder with the settings that govern it, and the transactions that change it."""

import json
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import lru_cache
from zoneinfo import ZoneInfo

from sleepward.runtime.clock import Clock, Now
from sleepward.settings import Settings
from storage import outbox
from storage.influx import schema as influx_schema
from storage.influx.schema import Point
from storage.journal import Db, Journal, add_to_counters, get_meta, set_meta
from storage.tables.progress import mark_all_for_aggregation
from storage.tables.subjects import Subject
from stream_scoring.engine.batching import Scoring
from stream_scoring.engine.stream import Stream

_POINTS_PER_ENTRY = 2000
# What a command needs in order to act as the service would. Secrets are stored masked.
_SHARED_SETTINGS = {
    *(
        "timezone",
        "scorer",
        "rest_scorer",
        "stage_scorer",
        "sites",
        "grace_seconds",
        "settle_seconds",
    ),
    *("alerts", "notify", "quiet_hours", "mqtt_publish", "influx"),
}


@dataclass
class ReadTransaction:
    """The journal at one moment."""

    db: Db
    settings: Settings
    now: Now

    @property
    def time(self) -> int:
        return int(self.now.wall)

    def zone(self, site: str) -> ZoneInfo:
        return self.settings.zone_of(site)


@dataclass
class WriteTransaction(ReadTransaction):
    """One transaction. Its points and counts are committed with it, or not at all."""

    points: list[Point] = field(default_factory=list)
    counts: Counter[str] = field(default_factory=Counter)
    final_lags: list[float] = field(default_factory=list)
    is_history: bool = False  # an import, of which nobody is told however recent it is
    is_brief: bool = False  # messages wait behind it, so long work is left to the chores
    kept: dict[int, tuple[bytes, Stream]] = field(default_factory=dict)  # see streams.py

    def to_influx(self, points: Iterable[Point]) -> None:
        if self.settings.influx:
            self.points.extend(points)

    def stamp(self) -> int:
        """Now in milliseconds, but later than every stamp before: two changes are two points."""
        stamp = max(round(self.now.wall * 1000), int(get_meta(self.db, "stamp") or 0) + 1)
        set_meta(self.db, "stamp", stamp)
        return stamp


class Context:
    def __init__(self, journal: Journal, settings: Settings) -> None:
        self.journal, self.settings = journal, settings
        self.kept: dict[int, tuple[bytes, Stream]] = {}
        with journal.read() as db:
            self.clock = Clock(db)

    @contextmanager
    def read(self) -> Iterator[ReadTransaction]:
        with self.journal.read() as db:
            yield ReadTransaction(db, self.settings, self.clock.now())

    @contextmanager
    def write(self) -> Iterator[WriteTransaction]:
        with self.journal.write() as db:
            tx = WriteTransaction(db, self.settings, self.clock.now(), kept=self.kept)
            yield tx
            for first in range(0, len(tx.points), _POINTS_PER_ENTRY):
                lines = "\n".join(tx.points[first : first + _POINTS_PER_ENTRY])
                outbox.enqueue(db, influx_schema.CHANNEL, zlib.compress(lines.encode(), 1))
            add_to_counters(db, tx.counts)
            self.clock.save(db, tx.now)

    def share_settings(self) -> None:
        """Leave the settings in the journal, for commands that run beside the service."""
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
    """A resident's own choice beats their site's, which beats the general one."""
    local = settings.site(site)
    sleep, rest = (subject.scorer, subject.rest_scorer) if subject else (None, None)
    return _scoring(
        sleep or local.scorer or settings.scorer,
        rest or local.rest_scorer or settings.rest_scorer,
        local.stage_scorer or settings.stage_scorer,
    )


# Subjects are scored in one call only when they share the same Scoring.
_scoring = lru_cache(maxsize=256)(Scoring)
