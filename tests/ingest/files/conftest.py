from zoneinfo import ZoneInfo

import pytest

from ingest.files.options import FileOptions
from ingest.files.reader import read_recording
from tests.support.device_files import as_bytes


@pytest.fixture(scope="session")
def read(tmp_path_factory):
    """Reads text or bytes as a file whose name gives nothing away."""
    path = tmp_path_factory.mktemp("files") / "recording"

    def read(content, zone="Europe/Berlin", labels=False, for_scoring=True, **options):
        path.write_bytes(as_bytes(content))
        zone = zone and ZoneInfo(zone)
        return read_recording(
            path, zone, FileOptions(**options), labels=labels, for_scoring=for_scoring
        )

    return read
