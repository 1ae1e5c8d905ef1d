"""Reads a recording file of any known format."""

import logging
from pathlib import Path
from zoneinfo import ZoneInfo

from ingest.files.content import OnProgress, open_content
from ingest.files.formats.detect import read_any
from ingest.files.options import NO_OPTIONS, FileOptions
from ingest.files.readings import make_recording
from stream_scoring.errors import InputError
from stream_scoring.offline.recording import Recording

logger = logging.getLogger(__name__)


def read_recording(
    path: Path,
    zone: ZoneInfo | None = None,
    options: FileOptions = NO_OPTIONS,
    *,
    labels: bool = False,
    for_scoring: bool = True,
    on_progress: OnProgress | None = None,
) -> Recording:
    """Read a file of any known format.

    `zone` places times that have no offset, and `labels` also reads label columns. Unless it is
    `for_scoring`, a header may state an epoch length that no scorer takes. Only a long file of raw
    acceleration calls `on_progress`.
    """
    try:
        with open_content(path, on_progress) as content:
            readings = read_any(content, options, zone, labels=labels)
        if labels:
            readings.samples = None  # saves memory when many labelled files are open
        recording = make_recording(readings, zone, options, for_scoring=for_scoring)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    for note in readings.notes:
        logger.warning("Note: %s: %s", path, note)
    return recording
