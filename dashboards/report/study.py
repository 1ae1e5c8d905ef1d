"""All that a report is made from."""

from collections.abc import Sequence
from dataclasses import dataclass

from dashboards.figures.care_events import ShownEvent
from dashboards.figures.period import DateRange
from stream_scoring.daily.policy import Policy
from stream_scoring.daily.report import Report
from stream_scoring.daily.spans import Read, Span
from stream_scoring.engine.batching import Scoring


@dataclass(frozen=True)
class Study:
    """`report` holds the records of `period`, which may be only a part of `recorded`."""

    title: str
    origin: str
    period: DateRange
    recorded: Span
    read: Read
    report: Report
    epoch_seconds: Sequence[int]
    scoring: Scoring
    policy: Policy
    is_live: bool = False  # from the journal, where the settings may have changed along the way
    simulated: bool = False
    events: Sequence[ShownEvent] = ()
