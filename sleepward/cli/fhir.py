"""`sleepward fhir`."""

import json
from datetime import datetime
from typing import Annotated

from typer import Option

from sleepward.cli.options import DataFolder, SubjectId, open_data
from sleepward.cli.printing import print_note
from storage.tables import audit


def fhir(
    subject: SubjectId,
    data: DataFolder = None,
    since: Annotated[
        datetime | None,
        Option(metavar="DATE", formats=["%Y-%m-%d"], help="The first night. [default: all]"),
    ] = None,
    patient: Annotated[
        str | None, Option(metavar="ID", help="Their Patient's id in the receiving system.")
    ] = None,
) -> None:
    """Print one subject's nights as a Bundle of FHIR R4 Observations."""
    from sleepward.reports.fhir import export_nights

    with open_data(data) as context:
        first = since.date() if since else None
        bundle = export_nights(context, audit.command_line(), subject, first, patient)
    print(json.dumps(bundle, indent=2, allow_nan=False))
    if "entry" not in bundle:
        print_note("there is no night to export")
