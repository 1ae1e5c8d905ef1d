"""A journal full of warm residents, and the messages that they send next.

Scoring days of history for 100,000 people would take hours. So a few real recordings are scored by
the service's own code, and their rows are copied under new ids.
"""

import json
import os
import random
import struct
import zoneinfo
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from zoneinfo import ZoneInfo

from ingest.files.reader import read_recording
from ingest.messages.epochs import DeviceEpochs
from sleepward.processing.processor import score_and_store
from sleepward.processing.routing import route_epochs
from sleepward.runtime.context import Context
from sleepward.settings import Settings
from storage.journal import Db, Journal
from stream_scoring.epochs import Epoch

DAY = 86_400
RESIDENTS_PER_SITE = 500
_MODELS = 20
_RECORDED_DAYS = 7


@dataclass
class WarmHome:
    """Each resident wears one of the recordings, in a loop. Their next epoch starts at `end`."""

    folder: Path
    residents: int
    end: int
    zone: ZoneInfo
    _counts: list[list[float | None]]

    def count(self, resident: int, time: int) -> float | None:
        counts = self._counts[resident % len(self._counts)]
        return counts[time // 60 % len(counts)]

    def message(self, resident: int, minute: int) -> tuple[str, bytes]:
        start = self.end + 60 * minute
        body = {"start": start, "epoch_seconds": 60, "counts": [self.count(resident, start)]}
        return "sleepward/{}/{}/epochs".format(*ids_of(resident)), json.dumps(body).encode()

    def messages(self, minutes: range, lost: float = 0) -> Iterator[tuple[str, bytes]]:
        """`lost` is the share of them that is left out, the same ones each time."""
        draw, order = random.Random(minutes.start).random, self.order()
        for minute in minutes:
            yield from (self.message(resident, minute) for resident in order if draw() >= lost)

    def order(self) -> list[int]:
        """Neighbours in the journal do not send one after another, which would flatter it."""
        return sorted(range(self.residents), key=lambda resident: resident * 2654435761 % 2**32)

    def settings(self, **more: object) -> Settings:
        return Settings(data=self.folder, timezone=self.zone, **more)


def ids_of(resident: int) -> tuple[str, str]:
    return f"site{resident // RESIDENTS_PER_SITE}", f"watch{resident}"


def warm_home(
    data: Path,
    folder: Path,
    residents: int,
    end: int,
    *,
    local_hour: float = 15,
    days: float = 3,
    copied_hours: float = 3,
    models: int = _MODELS,
    **settings: object,
) -> WarmHome:
    """Each has learnt from `days`, and has the blocks of the last `copied_hours` in the journal."""
    offset = (round(local_hour * 60) - end // 60 + 720) % 1440 - 720
    zone = _fixed_zone(folder.parent / "zones", offset)
    home = WarmHome(folder, residents, end, zone, _weeks(data, offset)[:models])
    models = min(models, residents)
    with Journal(folder, create=True) as journal:
        service = Context(journal, home.settings(settle_seconds=0, mqtt_publish=False))
        # Otherwise the service would take its settings for new, and review everyone as it starts.
        Context(journal, home.settings(**settings)).share_settings()
        for resident in range(models):
            for day in range(end - round(days * DAY), end, DAY):
                times = range(day, min(day + DAY, end), 60)
                epochs = [Epoch(at, 60, home.count(resident, at)) for at in times]
                with service.write() as tx:
                    arrivals = route_epochs(tx, [DeviceEpochs(*ids_of(resident), epochs, None)])
                    score_and_store(tx, arrivals)
        if days:
            copy_residents(journal, models, residents, end - round(copied_hours * 3600))
    return home


def copy_residents(journal: Journal, models: int, residents: int, since: int) -> None:
    """Fills the home with copies of its first residents, and of their blocks from `since` on."""
    for first in range(models, residents, 2000):
        with journal.write() as db:
            _copy(db, range(first, min(first + 2000, residents)), models, since)


def _fixed_zone(folder: Path, offset_minutes: int) -> ZoneInfo:
    """A made-up zone, for this process and its children, so that a run can begin at any hour."""
    folder.mkdir(parents=True, exist_ok=True)
    name, header = f"Offset{offset_minutes}", struct.pack(">4s16x6l", b"TZif", 0, 0, 0, 0, 1, 4)
    (folder / name).write_bytes(header + struct.pack(">l2x4s", offset_minutes * 60, b"LMT"))
    zoneinfo.reset_tzpath([str(folder), *zoneinfo.TZPATH])
    os.environ["PYTHONTZPATH"] = os.pathsep.join(zoneinfo.TZPATH)
    return ZoneInfo(name)


def _weeks(data: Path, offset_minutes: int) -> list[list[float | None]]:
    """A week of each recording, turned so that a minute's number gives its own time of day."""
    weeks, size = [], _RECORDED_DAYS * 1440
    for path in sorted((data / "rest-actiwatch").glob("*.csv.gz")):
        recording = read_recording(path)
        epochs = recording.epochs[:size]
        if len(epochs) == size and epochs[0].seconds == 60:
            local = epochs[0].time + recording.utc_offsets[0]
            turn = (local // 60 - offset_minutes) % 1440
            counts = [epoch.count for epoch in epochs]
            weeks.append(counts[size - turn :] + counts[: size - turn])
        if len(weeks) == _MODELS:
            return weeks
    raise SystemExit(f"{data}/rest-actiwatch holds too few recordings")


def _copy(db: Db, numbers: range, models: int, since: int) -> None:
    db.execute("CREATE TEMP TABLE copies (new INTEGER PRIMARY KEY, model, new_site, new_id)")
    rows = [(number + 1, number % models + 1, *ids_of(number)) for number in numbers]
    db.executemany("INSERT INTO copies VALUES (?, ?, ?, ?)", rows)
    renamed = {
        "key": "new",
        "subject": "new",
        "site": "new_site",
        "id": "new_id",
        "device": "new_id",
    }
    for table, belongs in {
        "subjects": "key = model",
        "devices": f"site = 'site' || ((model - 1) / {RESIDENTS_PER_SITE})"
        " AND id = 'watch' || (model - 1)",
        "epoch_blocks": f"subject = model AND last >= {since}",
        "past_monitors": "subject = model",
        **dict.fromkeys(("assignments", "progress", "streams", "monitors"), "subject = model"),
    }.items():
        names = [row[1] for row in db.execute(f"PRAGMA table_info({table})")]
        own = {"id": "NULL"} if table == "epoch_blocks" else {}
        columns = ", ".join((renamed | own).get(name, name) for name in names)
        db.execute(
            f"INSERT INTO {table} SELECT {columns} FROM copies CROSS JOIN {table} ON {belongs}"
        )
    db.execute("DROP TABLE copies")
