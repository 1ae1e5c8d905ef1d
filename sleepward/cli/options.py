"""Options that several commands share. None means: take it from the settings."""

from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

if TYPE_CHECKING:
    from sleepward.runtime.context import Context
    from sleepward.settings import Settings

RecordingFile = Annotated[
    Path, Argument(metavar="FILE", help="A device's file, or a table with time and count.")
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
StageScorer = Annotated[
    str | None,
    Option("--stage-scorer", metavar="SPEC", help="Experimental: also give sleep stages."),
]
DataFolder = Annotated[
    Path | None,
    Option("--data", metavar="DIR", help="The service's data folder. [default: sleepward-data]"),
]
SubjectId = Annotated[str, Option(metavar="ID", help="A resident or device: ID, or SITE/ID.")]
AsJson = Annotated[bool, Option("--json", help="Print JSON.")]
SiteFilter = Annotated[str | None, Option("--site", metavar="ID", help="Only this site.")]


def load_settings(**flags: object) -> "Settings":
    from sleepward import settings  # pydantic is slow to import

    return settings.load_settings(**flags)


def open_data(data: Path | None, *, create: bool = False) -> AbstractContextManager["Context"]:
    from sleepward.runtime.context import open_context

    return open_context(load_settings(data=data), create=create)
