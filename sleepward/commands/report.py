"""`sleepward report`."""

import json
import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Option

from sleepward.commands.options import AsJson, RecordingFile, RestScorer, Scorer
from stream_scoring.errors import InputError


class Table(StrEnum):
    NIGHTS = "nights"
    RHYTHMS = "rhythms"
    ALERTS = "alerts"


class Method(StrEnum):
    REST = "rest"
    TUDOR_LOCKE = "tudor-locke"


def report(
    file: RecordingFile,
    as_json: AsJson = False,
    csv: Annotated[Table | None, Option("--csv", help="Print one table as CSV.")] = None,
    diary: Annotated[
        Path | None, Option(metavar="FILE", help="CSV with date, bed_time and get_up_time.")
    ] = None,
    timezone: Annotated[
        str | None, Option(metavar="ZONE", help="IANA zone. [default: the file's own offsets]")
    ] = None,
    scorer: Scorer = None,
    rest_scorer: RestScorer = None,
    night_method: Annotated[
        Method, Option(help="Find nights on the rest track, or as ActiLife does.")
    ] = Method.REST,
    markers: Annotated[bool, Option(help="Let button presses set bed and get-up times.")] = True,
    baseline_days: Annotated[
        int, Option(metavar="N", min=3, max=21, help="Valid days before the first rhythm alert.")
    ] = 5,
) -> None:
    """Print a recording's nights, rhythms and alerts, as the live service would find them."""
    from ingest.files import read_recording
    from ingest.files.diary import read_diary
    from ingest.files.offsets import zone_of_offsets
    from sleepward import report_csv
    from sleepward.report_text import report_lines
    from sleepward.settings import load_settings
    from stream_scoring.batching import Scoring
    from stream_scoring.daily.policy import Policy
    from stream_scoring.daily.report import make_report
    from stream_scoring.recording import score_recording

    if as_json and csv:
        raise InputError("choose one of --json and --csv")
    settings = load_settings(scorer=scorer, rest_scorer=rest_scorer, timezone=timezone)
    scoring = Scoring(settings.scorer, settings.rest_scorer)
    policy = Policy(
        night_method=night_method.value, use_markers=markers, baseline_days=baseline_days
    )
    recording = read_recording(file, settings.timezone)
    zone = settings.timezone or zone_of_offsets(recording)
    entries = read_diary(diary, zone) if diary else []
    scored = score_recording(recording, scoring).scored_epochs()
    result = make_report(scored, zone, policy, entries)

    if unused := len(entries) - sum(night.bed_time_source == "diary" for night in result.nights):
        print(
            f"{unused} of the diary's {len(entries)} entries set no night: "
            "they are naps, or lie outside the recording.",
            file=sys.stderr,
        )
    if as_json:
        print(json.dumps(result.as_json(), indent=2, allow_nan=False))
    elif csv:
        columns = {
            Table.NIGHTS: report_csv.NIGHT_COLUMNS,
            Table.RHYTHMS: report_csv.RHYTHM_COLUMNS,
            Table.ALERTS: report_csv.ALERT_COLUMNS,
        }
        report_csv.write_csv(columns[csv], result.as_json()[csv], sys.stdout)
    else:
        print("\n".join(report_lines(result)))
