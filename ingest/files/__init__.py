"""Recording files. `read_recording` is the one entry point."""

from pathlib import Path
from zoneinfo import ZoneInfo

from ingest.files.plain import read_plain
from ingest.files.text import read_text
from stream_scoring.errors import InputError
from stream_scoring.recording import Recording


def read_recording(path: Path, zone: ZoneInfo | None = None, *, labels: bool = False) -> Recording:
    """Read a file. `zone` places times that have no offset; `labels` also reads label columns."""
    try:
        return read_plain(read_text(path), zone, labels=labels)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
