"""The last release's journal, with a row for each epoch, becomes blocks."""

import gzip
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from types import SimpleNamespace

import msgpack
import pytest

from storage.journal import FILE_NAME, Journal, sole_service
from storage.tables.epoch_blocks import newest_late_times
from storage.tables.epochs import read_epochs, scored_rows
from stream_scoring.errors import InputError
from tests.compatibility.stored import RELEASES

# Kills itself as it is about to run the statement that the arguments name.
KILLED = """
import os, pathlib, sys
from storage import journal
from storage.migrations import epoch_rows

def watch(statement, seen=[]):
    seen += [statement] * statement.startswith(sys.argv[2])
    if len(seen) == int(sys.argv[3]):
        os.kill(os.getpid(), 9)

class Watched(journal.Journal):
    def _connect(self):
        (db := super()._connect()).set_trace_callback(watch)
        return db

epoch_rows._ROWS_AT_ONCE = 2000
Watched(pathlib.Path(sys.argv[1]))
"""


@pytest.fixture
def folder(tmp_path):
    path = tmp_path / FILE_NAME
    path.write_bytes(gzip.decompress((RELEASES[0] / "journal.sqlite3.gz").read_bytes()))
    with closing(sqlite3.connect(path)) as db, db:
        db.execute(
            "UPDATE epochs SET count = 0.1 + 0.2, marker = 1, off_wrist = 0, heart_rate = 61.5,"
            " light = 0, late = 1, stage_provisional = 12, stage_final = 4, final_permille = 1000"
            " WHERE time / 60 % 997 = 0"
        )
    return tmp_path


def as_rows(folder):
    with closing(sqlite3.connect(folder / FILE_NAME)) as db:
        late = dict(db.execute("SELECT subject, max(time) FROM epochs WHERE late GROUP BY 1"))
        rows = db.execute(
            "SELECT subject, time, count, provisional, final, rest_provisional, rest_final,"
            " provisional_permille / 1e3, final_permille / 1e3, rest_provisional_permille / 1e3,"
            " rest_final_permille / 1e3, warming_up, stage_provisional, stage_final, seconds,"
            " off_wrist, marker, heart_rate, light, features FROM epochs ORDER BY 1, 2"
        )
        return late, [(*row[:-1], row[-1] and msgpack.unpackb(row[-1])) for row in rows]


def as_blocks(folder):
    with Journal(folder) as journal, journal.read() as db:
        return newest_late_times(db), [
            (key, *row, epoch.seconds, *epoch[3:7], epoch.features)
            for (key,) in db.execute("SELECT key FROM subjects ORDER BY key").fetchall()
            for row, epoch in zip(scored_rows(db, key), read_epochs(db, key, 0), strict=True)
        ]


def test_every_value_is_kept_in_a_smaller_file(folder, caplog):
    (late, rows), size = as_rows(folder), (folder / FILE_NAME).stat().st_size
    assert late
    assert any(row[-1] for row in rows)
    assert as_blocks(folder) == (late, rows)
    assert (folder / FILE_NAME).stat().st_size < size
    assert f"{len(rows):,} epochs to convert" in caplog.text


def test_a_kill_at_any_step_is_made_good_by_the_next_start(folder):
    before = as_rows(folder)
    steps = [("PRAGMA user_version =", 1), ("DELETE FROM epochs", 3), ("COMMIT", 2), ("VACUUM", 1)]
    for statement, number in [*steps, ("VACUUM", 2), ("DROP TABLE IF", 1)]:
        killed = subprocess.run([sys.executable, "-c", KILLED, folder, statement, str(number)])
        assert killed.returncode == -9, statement
    assert as_blocks(folder) == before


def test_it_asks_for_room_before_it_changes_anything(folder, monkeypatch):
    before = as_rows(folder)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=3e6))
    with pytest.raises(InputError, match=r"needs \d+ MB free on its disk, which has 3 MB"):
        Journal(folder)
    assert as_rows(folder) == before


def test_a_command_does_not_upgrade_the_journal_of_a_running_service(folder):
    before = as_rows(folder)
    with sole_service(folder), pytest.raises(InputError, match="Stop an older service"):
        Journal(folder)
    assert as_rows(folder) == before


def test_an_upgraded_journal_has_the_small_pages_of_a_new_one(folder):
    with Journal(folder) as journal, journal.read() as db:
        found = [db.execute(f"PRAGMA {name}").fetchone() for name in ("page_size", "journal_mode")]
    assert found == [(1024,), ("wal",)]


def test_the_file_has_shrunk_before_a_change_of_page_size_copies_it(folder):
    path, sizes = folder / FILE_NAME, []

    class Watched(Journal):
        def _connect(self):
            (db := super()._connect()).set_trace_callback(
                lambda statement: statement == "VACUUM" and sizes.append(path.stat().st_size)
            )
            return db

    with Watched(folder):
        pass
    assert len(sizes) == 2
    assert sizes[1] < sizes[0]
