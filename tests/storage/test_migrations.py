import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest

from storage import journal as journal_module
from storage.journal import FILE_NAME, Journal, set_meta
from storage.migrations import MIGRATIONS
from stream_scoring.errors import InputError
from tests.support.servers import wait_for

NEXT = "CREATE TABLE added (value);\nINSERT INTO added SELECT value FROM meta;\nDELETE FROM meta;\n"


@pytest.fixture
def folder(tmp_path):
    with Journal(tmp_path, create=True) as journal, journal.write() as db:
        set_meta(db, "kept", 7)
    return tmp_path


def state_of(folder):
    with closing(sqlite3.connect(folder / FILE_NAME)) as db:
        return db.execute("PRAGMA user_version").fetchone(), list(db.iterdump())


def test_migrations_run_in_order_and_once(folder, monkeypatch):
    later = (NEXT, "UPDATE added SET value = value + 1;\n")
    monkeypatch.setattr(journal_module, "MIGRATIONS", MIGRATIONS + later)
    for _ in range(2):
        with Journal(folder) as journal, journal.read() as db:
            assert db.execute("SELECT * FROM added").fetchall() == [(8,)]
            assert db.execute("PRAGMA user_version").fetchone() == (len(MIGRATIONS) + 2,)


def test_a_failing_migration_leaves_the_journal_as_it_was(folder, monkeypatch):
    before = state_of(folder)
    monkeypatch.setattr(journal_module, "MIGRATIONS", (*MIGRATIONS, NEXT, "DROP TABLE absent;\n"))
    with pytest.raises(InputError, match="no such table: absent"):
        Journal(folder)
    assert state_of(folder) == before


def test_a_killed_migration_leaves_the_journal_as_it_was(folder):
    # It writes more than the cache holds, so that pages reach the disk, and then never ends.
    endless = (
        f"{NEXT}INSERT INTO added VALUES (randomblob(40000000));\n"
        "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i FROM n) SELECT count(*) FROM n;\n"
    )
    program = (
        "import pathlib, sys; from storage import journal; journal.MIGRATIONS += (sys.argv[1],);"
        "journal.Journal(pathlib.Path(sys.argv[2]))"
    )
    before, log = state_of(folder), folder / f"{FILE_NAME}-wal"
    with subprocess.Popen([sys.executable, "-c", program, endless, folder]) as process:
        try:
            wait_for(lambda: log.exists() and log.stat().st_size > 2**20, "the migration to write")
        finally:
            process.kill()
    assert state_of(folder) == before
