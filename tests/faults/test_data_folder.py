"""Files in the data folder are deleted, emptied or replaced."""

import shutil

import pytest

from storage import backups
from storage.journal import FILE_NAME, JOURNAL_ERRORS, Journal, get_meta, read_counters, set_meta
from storage.service_journal import service_journal
from stream_scoring.errors import InputError
from tests.faults.trial import NOW, Devices, ForkedService, topic
from tests.support.maintenance import command
from tests.support.servers import rows_of, wait_for


def reading(number):
    start = NOW - 3600 + 60 * number
    return [(topic("w1"), {"start": start, "epoch_seconds": 60, "counts": [number]})]


def empty(path):
    path.write_bytes(b"")


def replace(path):
    with Journal(path.parent / "other", create=True) as other:
        pass
    other.path.replace(path)


@pytest.mark.parametrize("lose", [lambda path: path.unlink(), empty], ids=["deleted", "emptied"])
@pytest.mark.parametrize("trace", ["service.lock", "broker"])
def test_nothing_gives_a_used_folder_a_new_journal_unless_told_to(tmp_path, lose, trace):
    """The last release left the same traces, and no other."""
    with Journal(tmp_path, create=True) as journal:
        (tmp_path / trace).touch()
    with pytest.raises(InputError, match="holds a journal"):
        command("start-afresh", "--data", tmp_path)
    lose(journal.path)
    for words in ("residents enrol ann --site oak", "dead-letters", "residents list"):
        with pytest.raises(InputError, match="missing or empty"):
            command(*words.split(), "--data", tmp_path)
    with pytest.raises(InputError, match="start-afresh"), service_journal(tmp_path):
        pass
    command("start-afresh", "--data", tmp_path)
    with service_journal(tmp_path):
        command("residents", "enrol", "ann", "--site", "oak", "--data", tmp_path)


def test_a_journal_deleted_under_the_service_is_saved_and_loses_nothing(tmp_path, mosquitto):
    with ForkedService(tmp_path / "service", broker=mosquitto) as service:
        service.publish(reading(0))
        service.wait_for_metric("epochs_stored_total", 1)
        (service.data / FILE_NAME).unlink()
        service.publish(reading(1))
        wait_for(lambda: "a copy was saved" in service.log, "the copy")
        assert service.http.get("/healthz").status_code == 503
        service.stop()
        assert service.start(wait=False).process.wait(120) == 2
        assert "missing or empty" in service.log

        copy = service.data / f"{FILE_NAME}.rescued-1"
        command("restore", copy, "--replace", "--data", service.data)
        service.start().wait_for_metric("epochs_stored_total", 2)
    table = command("export", "--subject", "w1", "--data", service.data).stdout
    assert [float(row["count"]) for row in rows_of(table)] == [0, 1]


@pytest.mark.parametrize(
    ("suffix", "damage", "is_kept_in"),
    [
        ("", replace, f"{FILE_NAME}.rescued-1"),
        ("-wal", lambda path: path.unlink(), FILE_NAME),
        ("", lambda path: shutil.rmtree(path.parent), f"{FILE_NAME}.rescued-1"),
        ("", empty, None),
    ],
    ids=["replaced", "log deleted", "folder deleted", "emptied"],
)
def test_no_transaction_follows_the_loss_of_a_file(tmp_path, suffix, damage, is_kept_in):
    folder = tmp_path / "data"
    with service_journal(folder) as journal:
        with journal.write() as db:
            set_meta(db, "last", "commit")
        damage(folder / f"{FILE_NAME}{suffix}")
        for transaction in (journal.read, journal.write):
            with pytest.raises(JOURNAL_ERRORS, match=r"replaced|emptied"), transaction():
                pass
    if is_kept_in:
        shutil.copy(folder / is_kept_in, tmp_path / FILE_NAME)
        with Journal(tmp_path) as kept, kept.read() as db:
            assert get_meta(db, "last") == "commit"


def test_the_end_of_an_upgrades_compaction_is_not_taken_for_damage(tmp_path):
    with Journal(tmp_path, create=True) as first, backups.connect(first.path) as other:
        with first.write() as db:
            set_meta(db, "large", "x" * 10**6)
        other.execute("PRAGMA wal_checkpoint").fetchall()
        other.executescript("PRAGMA wal_autocheckpoint = 0; DELETE FROM meta; VACUUM")
        before = first.path.stat().st_size
        with service_journal(tmp_path) as journal:
            journal.query(read_counters)
            other.execute("PRAGMA wal_checkpoint").fetchall()
            assert first.path.stat().st_size < before
            assert journal.query(read_counters) == {}


def test_the_embedded_broker_starts_again_once_its_folder_is_deleted(tmp_path):
    with ForkedService(tmp_path) as service:
        service.publish(reading(0))
        service.wait_for_metric("epochs_stored_total", 1)
        (service.data / "broker").rename(tmp_path / "gone")  # at once, as it is being written to
        wait_for(lambda: "the embedded broker is restarting" in service.log, "the report")
        wait_for(lambda: service.log.count("INFO broker: ok") >= 2, "a new subscription")
        Devices(service.mqtt_port, reading(1)).finish()
        service.wait_for_metric("epochs_stored_total", 2)
