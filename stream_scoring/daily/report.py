"""A whole scored recording, put through the same Monitor as a live stream."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import tzinfo
from typing import Any

from stream_scoring.daily.alerts import ReportedAlert, confirmed, worsened
from stream_scoring.daily.minutes import ScoredEpochs
from stream_scoring.daily.monitor import Monitor
from stream_scoring.daily.nights import average_nights
from stream_scoring.daily.policy import Policy
from stream_scoring.daily.records import (
    Cleared,
    Confirmed,
    DiaryEntry,
    Event,
    Finding,
    Night,
    Record,
    Rhythm,
    Worsened,
)


@dataclass(frozen=True)
class Report:
    zone: tzinfo
    nights: list[Night]
    rhythms: list[Rhythm]
    alerts: list[ReportedAlert]

    def as_json(self) -> dict[str, Any]:
        def rows(records: Sequence[Record]) -> list[dict[str, Any]]:
            return [record.as_json(self.zone) for record in records]

        return {
            "nights": rows(self.nights),
            "rhythms": rows(self.rhythms),
            "alerts": rows(self.alerts),
            "averages": average_nights(self.nights, self.zone).as_json(self.zone),
        }


def make_report(
    scored: ScoredEpochs, zone: tzinfo, policy: Policy, diary: Sequence[DiaryEntry] = ()
) -> Report:
    if not len(scored.time):
        return Report(zone, [], [], [])
    first, end = int(scored.time[0]), int(scored.time[-1] + scored.seconds[-1])
    events = Monitor(zone, policy, diary=diary).close(scored.minutes, first, end)
    nights = [event for event in events if isinstance(event, Night)]
    rhythms = [event for event in events if isinstance(event, Rhythm)]
    return Report(zone, nights, rhythms, alerts_of(events))


def alerts_of(events: Iterable[Event]) -> list[ReportedAlert]:
    """Oldest first. `events` are all that a monitor has emitted."""
    ended: list[ReportedAlert] = []
    holding: dict[str, ReportedAlert] = {}
    for event in events:
        match event:
            case Finding():
                holding[event.kind] = ReportedAlert(**event.as_stored())
            case Confirmed(kind, _, message):
                holding[kind] = confirmed(holding[kind], message)
            case Worsened(kind, update):
                holding[kind] = worsened(holding[kind], update)
            case Cleared(kind, at, withdrawn):
                ended.append(replace(holding.pop(kind), cleared_at=at, withdrawn=withdrawn))
    return sorted([*ended, *holding.values()], key=lambda alert: alert.raised_at)
