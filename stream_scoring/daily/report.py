"""A whole scored recording, put through the same Monitor as a live stream."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import tzinfo
from typing import Any

from stream_scoring.daily.minutes import ScoredEpochs
from stream_scoring.daily.monitor import Monitor
from stream_scoring.daily.nights import average_nights
from stream_scoring.daily.policy import Policy
from stream_scoring.daily.records import Cleared, DiaryEntry, Finding, Night, Record, Rhythm


@dataclass(frozen=True)
class ReportedAlert(Finding):
    """A finding, and when it cleared if it did."""

    time_fields = ("raised_at", "cleared_at")

    cleared_at: int | None = None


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
    report = Report(zone, [], [], [])
    if not len(scored.time):
        return report
    first, end = int(scored.time[0]), int(scored.time[-1] + scored.seconds[-1])
    open_alerts: dict[str, int] = {}
    for event in Monitor(zone, policy, diary=diary).close(scored.minutes, first, end):
        match event:
            case Night():
                report.nights.append(event)
            case Rhythm():
                report.rhythms.append(event)
            case Finding():
                open_alerts[event.kind] = len(report.alerts)
                report.alerts.append(ReportedAlert(**event.as_stored()))
            case Cleared():
                row = open_alerts.pop(event.kind)
                report.alerts[row] = replace(report.alerts[row], cleared_at=event.at)
    report.alerts.sort(key=lambda alert: alert.raised_at)
    return report
