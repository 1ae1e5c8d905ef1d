import gzip
import json
import sqlite3
import subprocess
import sys
import zlib
from contextlib import closing

import pytest

from sleepward.access.passwords import digest, is_password
from sleepward.jobs.queued_messages import process_deferred, retry_failed
from sleepward.maintenance.erase import unfinished_plan
from storage import journal as journal_module
from storage.journal import FILE_NAME, Journal, get_meta, set_meta
from storage.migrations import MIGRATIONS
from storage.queries import personal_data
from storage.tables import accounts, credentials, summaries
from stream_scoring.errors import InputError
from tests.support import stored_journal
from tests.support.maintenance import close, file_finals, file_report, finals_of, send, subject_of
from tests.support.servers import wait_for
from tests.support.stored_journal import STORED_AT, SUBJECTS, recording_of
from tests.support.wards import Ward


def schema_of(db):
    return sorted(db.execute("SELECT type, name, sql FROM sqlite_schema"))


def sizes_of(db):
    tables = personal_data.tables(db)
    return {table: db.execute(f"SELECT count(*) FROM {table}").fetchone()[0] for table in tables}


@pytest.mark.parametrize("version", range(1, len(MIGRATIONS) + 1))
def test_a_stored_journal_of_each_format_opens_whole_and_carries_on(version, tmp_path):
    stored = stored_journal.FOLDER / f"{version}.sqlite3.gz"
    assert stored.exists(), "store one with `python -m tests.support.stored_journal`"
    (tmp_path / FILE_NAME).write_bytes(gzip.decompress(stored.read_bytes()))
    with closing(sqlite3.connect(tmp_path / FILE_NAME)) as db:
        assert db.execute("PRAGMA user_version").fetchone() == (version,)
        sizes = sizes_of(db)

    with Journal(tmp_path) as journal, Journal(tmp_path / "new", create=True) as new:
        with journal.read() as db, new.read() as new_db:
            assert schema_of(db) == schema_of(new_db), "a released format must not change"
            assert db.execute("PRAGMA integrity_check").fetchone() == ("ok",)
            assert all(size >= sizes.get(table, 0) for table, size in sizes_of(db).items())
            check_logins(db)
        ward = Ward(journal)
        ward.now = STORED_AT
        check_what_was_waiting(ward)
        check_that_scoring_carries_on(ward)


def check_logins(db):
    secrets = json.loads(get_meta(db, "test_secrets"))
    assert is_password(stored_journal.PASSWORD, accounts.get_user(db, "nurse").password_hash)
    assert accounts.get_token(db, "digest", digest(secrets["token"])).role == "viewer"
    (device,) = credentials.list_credentials(db, "oak", revoked=False)
    assert device.matches(secrets["device"])


def check_what_was_waiting(ward):
    assert [(alert.subject, alert.state) for alert in ward.alerts()] == [("steady", "open")]
    assert [notice["title"] for notice in ward.notices()] == ["Simulated steady"]
    assert b"subject=holed" in b"".join(map(zlib.decompress, ward.outbox("influx")))
    with ward.context.read() as tx:
        assert unfinished_plan(tx, "oak/erased")
        assert summaries.read_nights(tx.db, subject_of(ward, "steady").key)
    assert process_deferred(ward.processor)
    while process_deferred(ward.processor):
        pass
    assert retry_failed(ward.processor, "sleepward/oak/queued-watch/epochs")


def check_that_scoring_carries_on(ward):
    for name, (sleep, rest, _) in SUBJECTS.items():
        epochs = recording_of(name)
        assert ward.rows(name)[-1].final is None
        send(ward, f"{name}-watch", epochs[-300:] + (epochs[200:230] if name == "holed" else []))
        close(ward, name)
        assert finals_of(ward.rows(name)) == file_finals(epochs, sleep, rest)
    with ward.context.read() as tx:
        nights = summaries.read_nights(tx.db, subject_of(ward, "steady").key)
    assert [night.final for night in nights] == [True, True]
    assert nights[1] == file_report(recording_of("steady"), "adaptive", "adaptive").nights[1]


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
