"""Reads a recording for a command, and shows progress if the file is a long one."""

from contextlib import ExitStack
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING
from zoneinfo import ZoneInfo

from ingest.files.options import FileOptions
from ingest.files.reader import read_recording
from stream_scoring.offline.recording import Recording

if TYPE_CHECKING:
    from sleepward.runtime.progress_bar import ProgressBar


def read_with_progress(
    path: Path, zone: ZoneInfo | None, options: FileOptions, **choices: bool
) -> Recording:
    """`choices` are those of `read_recording`."""
    with ExitStack() as stack:

        @cache
        def bar() -> "ProgressBar":
            from sleepward.runtime.progress_bar import ProgressBar  # slow to import

            return stack.enter_context(ProgressBar())

        return read_recording(
            path, zone, options, on_progress=lambda share: bar()("Reading", share), **choices
        )
