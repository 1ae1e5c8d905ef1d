"""Recording files. `read_recording` is the one entry point."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING
from zoneinfo import ZoneInfo

from ingest.files.options import NO_OPTIONS, FileOptions
from ingest.files.text import read_bytes
from stream_scoring.errors import InputError

if TYPE_CHECKING:
    from stream_scoring.offline.recording import Recording

logger = logging.getLogger(__name__)


def read_recording(
    path: Path,
    zone: ZoneInfo | None = None,
    options: FileOptions = NO_OPTIONS,
    *,
    labels: bool = False,
    for_scoring: bool = True,
) -> "Recording":
    """Read a file of any known format.

    `zone` places times that have no offset, and `labels` also reads label columns. Unless it is
    `for_scoring`, a header may state an epoch length that no scorer takes.
    """
    # The command line imports this package for its options, and must not wait for numpy.
    from ingest.files.formats import read_any
    from ingest.files.readings import make_recording

    try:
        readings = read_any(read_bytes(path), options, labels=labels)
        if labels:
            readings.samples = None  # only a replay needs them, and a study holds many nights
        recording = make_recording(readings, zone, options, for_scoring=for_scoring)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    for note in readings.notes:
        logger.warning("Note: %s: %s", path, note)
    return recording
