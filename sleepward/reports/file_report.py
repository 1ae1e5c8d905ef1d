"""A recording's report, found as the live service would find it."""

import sys
from collections.abc import Mapping
from datetime import date
from pathlib import Path

from dashboards.figures.period import DateRange
from dashboards.report.study import Study
from ingest.files.diary import read_diary
from ingest.files.offsets import zone_of_offsets
from ingest.files.options import FileOptions
from sleepward.runtime.read_with_progress import read_with_progress
from sleepward.settings import load_settings
from stream_scoring.daily.policy import Policy
from stream_scoring.daily.report import make_report
from stream_scoring.daily.spans import Span
from stream_scoring.engine.batching import Scoring
from stream_scoring.offline.recording import score_recording


def file_study(
    file: Path,
    options: FileOptions,
    days: int | None,
    until: date | None,
    diary: Path | None,
    flags: Mapping[str, str | None],
    choices: Mapping[str, object],
) -> Study:
    """`flags` are settings, and `choices` fields of `Policy`. All of the file is scored."""
    settings = load_settings(**flags)
    scoring = Scoring(settings.scorer, settings.rest_scorer)
    policy = Policy.model_validate({**settings.alerts.model_dump(), **choices})
    recording = read_with_progress(file, settings.timezone, options)
    zone = settings.timezone or zone_of_offsets(recording)
    entries = read_diary(diary, zone, options) if diary else []
    scored = score_recording(recording, scoring).scored_epochs()
    report = make_report(scored, zone, policy, entries)
    written = [
        range(night.bed_time or 0, night.get_up_time or 0)
        for night in report.nights
        if night.bed_time_source == "diary"
    ]
    if unused := sum(not any(sum(entry) // 2 in span for span in written) for entry in entries):
        print(
            f"{unused} of the diary's {len(entries)} entries set no night: "
            "they are naps, or lie outside the recording.",
            file=sys.stderr,
        )
    recorded = Span(int(scored.time[0]), int(scored.time[-1] + scored.seconds[-1]))
    period = DateRange.of(recorded, zone).last_days(days, until)
    return Study(
        title=file.name,
        origin="A recording",
        period=period,
        recorded=recorded,
        read=scored.minutes,
        report=period.select(report),
        epoch_seconds=sorted(set(scored.seconds.tolist())),
        scoring=scoring,
        policy=policy,
    )
