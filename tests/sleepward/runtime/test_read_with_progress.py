from zoneinfo import ZoneInfo

from ingest.files.options import NO_OPTIONS
from sleepward.runtime.read_with_progress import read_with_progress
from tests.support.raw_files import made_up_samples, write


def test_only_a_file_of_several_blocks_shows_progress(tmp_path, monkeypatch, capsys):
    path = write("raw_table", tmp_path / "a", made_up_samples())
    read_with_progress(path, ZoneInfo("UTC"), NO_OPTIONS)
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr("ingest.files.content.BLOCK_BYTES", 50_000)
    read_with_progress(path, ZoneInfo("UTC"), NO_OPTIONS)
    assert capsys.readouterr().err.endswith("Reading: 100%\n")
