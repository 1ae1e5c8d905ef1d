"""The user's options for what a file leaves ambiguous."""

from dataclasses import dataclass
from typing import Literal

DateOrder = Literal["dmy", "mdy", "ymd"]
ClockKind = Literal["ignores-dst", "follows-dst"]
DecimalMark = Literal["point", "comma"]


@dataclass(frozen=True)
class FileOptions:
    """None means that it is detected from the file."""

    date_order: DateOrder | None = None
    clock: ClockKind | None = None
    count_column: str | None = None
    decimal: DecimalMark | None = None
    start: str | None = None
    epoch_seconds: int | None = None
    time_column: str | None = None
    wearer: str | None = None


NO_OPTIONS = FileOptions()
