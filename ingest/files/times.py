"""Time stamps as files write them."""

import re
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

_UNIX_SECONDS = re.compile(r"\d{9,10}(\.\d+)?")


class TimeReader:
    """Reads one file's time stamps in order, as (Unix seconds, UTC offset in seconds).

    A time without an offset is on the wall clock of `zone`. In the hour that repeats in autumn,
    a time that would step backwards is taken as the second one.
    """

    def __init__(self, zone: ZoneInfo | None) -> None:
        self._zone = zone
        self._previous = 0.0

    def __call__(self, cell: str) -> tuple[int, int]:
        moment = self._parse(cell)
        if moment.tzinfo is None:
            moment = self._localise(moment)
        if not 1971 <= moment.year < 2200:
            raise ValueError("is outside the years 1971 to 2199; was the device's clock set?")
        self._previous = moment.timestamp()
        offset = moment.utcoffset()
        return round(self._previous), int(offset.total_seconds()) if offset else 0

    def _parse(self, cell: str) -> datetime:
        if _UNIX_SECONDS.fullmatch(cell):
            return datetime.fromtimestamp(float(cell), UTC)
        try:
            return datetime.fromisoformat(cell.upper().replace("/", "-").replace(" UTC", "Z"))
        except ValueError:
            raise ValueError("is not an ISO 8601 time such as 2026-03-01T22:15:00+01:00") from None

    def _localise(self, wall: datetime) -> datetime:
        if self._zone is None:
            raise ValueError("has no UTC offset; name the zone, as in --timezone Europe/Berlin")
        first, second = (wall.replace(tzinfo=self._zone, fold=fold) for fold in (0, 1))
        if first.timestamp() > second.timestamp():
            raise ValueError(
                f"does not exist in {self._zone.key}; for a clock that ignores daylight saving, "
                "give a fixed zone such as --timezone Etc/GMT-1 (which is UTC+1)"
            )
        return second if first.timestamp() <= self._previous else first
