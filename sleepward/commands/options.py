"""Options that several commands share. None means: take it from the settings."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

RecordingFile = Annotated[
    Path, Argument(metavar="FILE", help="A recording: CSV with time and count, gzipped or not.")
]
FileTimezone = Annotated[
    str | None,
    Option("--timezone", metavar="ZONE", help="IANA zone, needed for times without an offset."),
]
SiteTimezone = Annotated[
    str | None, Option("--timezone", metavar="ZONE", help="The site's IANA zone. [default: UTC]")
]
Scorer = Annotated[
    str | None,
    Option("--scorer", metavar="SPEC", help="Fills the sleep track; see `sleepward scorers`."),
]
RestScorer = Annotated[
    str | None, Option("--rest-scorer", metavar="SPEC", help="Fills the rest track.")
]
DataFolder = Annotated[
    Path | None,
    Option("--data", metavar="DIR", help="The service's data folder. [default: sleepward-data]"),
]
AsJson = Annotated[bool, Option("--json", help="Print JSON.")]
