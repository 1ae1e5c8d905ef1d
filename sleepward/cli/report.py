"""`sleepward report`."""

import json
import sys
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Argument, Option

from ingest.files.options import NO_OPTIONS, FileOptions
from sleepward.cli.file_options import with_file_options
from sleepward.cli.options import AsJson, DataFolder, RestScorer, Scorer, open_data
from storage.tables.subjects import find_subject
from stream_scoring.errors import InputError

if TYPE_CHECKING:
    from dashboards.report.study import Study


ReportTable = Literal["nights", "rhythms", "alerts"]


@with_file_options
def report(
    file: Annotated[
        Path | None, Argument(metavar="[FILE]", help="A recording, unless --subject is given.")
    ] = None,
    subject: Annotated[
        str | None, Option(metavar="ID", help="A resident or device: ID, or SITE/ID.")
    ] = None,
    data: DataFolder = None,
    as_json: AsJson = False,
    csv: Annotated[ReportTable | None, Option("--csv", help="Print one table as CSV.")] = None,
    html: Annotated[bool, Option("--html", help="Print one printable page, with plots.")] = False,
    note: Annotated[
        list[str] | None,
        Option(metavar="FIELD=TEXT", help="A method detail for --html, such as placement=wrist."),
    ] = None,
    days: Annotated[
        int | None, Option(metavar="N", min=1, help="Show only the last N days. [default: all]")
    ] = None,
    until: Annotated[
        datetime | None, Option(metavar="DATE", formats=["%Y-%m-%d"], help="The last day to show.")
    ] = None,
    diary: Annotated[
        Path | None, Option(metavar="FILE", help="CSV with date, bed_time and get_up_time.")
    ] = None,
    timezone: Annotated[
        str | None, Option(metavar="ZONE", help="IANA zone. [default: the file's own offsets]")
    ] = None,
    scorer: Scorer = None,
    rest_scorer: RestScorer = None,
    night_method: Annotated[
        Literal["rest", "tudor-locke"] | None,
        Option(help="Find nights on the rest track (the default), or as ActiLife does."),
    ] = None,
    markers: Annotated[
        bool | None, Option(help="Let button presses set bed and get-up times. [default: yes]")
    ] = None,
    baseline_days: Annotated[
        int | None,
        Option(metavar="N", min=3, max=21, help="Valid days before rhythm alerts. [default: 5]"),
    ] = None,
    *,
    file_options: FileOptions,
) -> None:
    """Print the nights, rhythms and alerts of a recording, or of one of the service's residents."""
    from dashboards.report.method import parse_notes

    if as_json + html + bool(csv) > 1:
        raise InputError("choose one of --json, --csv and --html")
    if note and not html:
        raise InputError("--note needs --html")
    notes, last_day = parse_notes(note or ()), until.date() if until else None
    flags = {"scorer": scorer, "rest_scorer": rest_scorer, "timezone": timezone}
    choices = {"night_method": night_method, "use_markers": markers, "baseline_days": baseline_days}
    policy = {name: value for name, value in choices.items() if value is not None}
    if file and not (subject or data):
        from sleepward.reports.file_report import file_study

        study = file_study(file, file_options, days, last_day, diary, flags, policy)
        _print(study, as_json, csv, html, notes)
    elif subject and not file:
        from sleepward.reports.resident_report import resident_study

        if diary or policy or any(flags.values()) or file_options != NO_OPTIONS:
            raise InputError(
                "--subject shows what the service found, and takes no scoring or file options; "
                "to score afresh, report on the file that `sleepward export` prints"
            )
        with open_data(data) as context, context.read() as tx:
            study = resident_study(tx, find_subject(tx.db, subject), days, last_day)
            _print(study, as_json, csv, html, notes)
    else:
        raise InputError("give either a FILE, or --subject with the service's --data")


def _print(
    study: "Study", as_json: bool, csv: ReportTable | None, html: bool, notes: dict[str, str]
) -> None:
    from dashboards.report.document import report_html
    from sleepward.reports import csv_tables
    from sleepward.reports.terminal import report_lines

    result = study.report
    if html:
        # The page says that it is UTF-8, whatever the terminal is.
        sys.stdout.buffer.write(report_html(study, notes).encode(errors="replace"))
    elif as_json:
        print(json.dumps(result.as_json(), indent=2, allow_nan=False))
    elif csv:
        csv_tables.write_csv(csv_tables.COLUMNS[csv], result.as_json()[csv], sys.stdout)
    else:
        print("\n".join(report_lines(result)))
