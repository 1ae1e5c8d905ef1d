import sqlite3
import stat
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from ingest.messages.epochs import message_body
from sleepward.maintenance.backup import back_up, restore
from storage import backups, outbox
from storage.journal import FILE_NAME, Journal, get_meta, set_meta
from storage.tables.epochs import scored_rows
from storage.tables.subjects import list_subjects
from stream_scoring.errors import InputError
from tests.support.maintenance import command, file_finals, finals_of, send
from tests.support.servers import wait_for
from tests.support.streams import simulated_epochs


@pytest.fixture
def backup(ward, tmp_path):
    send(ward, "w1", simulated_epochs(300))
    return back_up(ward.journal.path.parent, tmp_path / "backup.sqlite3")


def stored_finals(folder):
    with Journal(folder) as journal, journal.read() as db:
        return {one.id: finals_of(scored_rows(db, one.key)) for one in list_subjects(db)}


def test_a_backup_under_load_is_restored_and_ends_like_an_unbroken_run(serve, tmp_path):
    recordings = {f"w{seed}": simulated_epochs(600, seed=seed) for seed in range(3)}
    messages = [
        (f"sleepward/oak/{device}/epochs", message_body(epochs[first : first + 25]))
        for first in range(0, 600, 25)
        for device, epochs in recordings.items()
    ]
    service, file = serve(), tmp_path / "backup.sqlite3"
    service.publish(messages[:30])
    wait_for(lambda: service.metric("epochs_stored_total") >= 300)
    with ThreadPoolExecutor(1) as pool:
        load = pool.submit(service.publish, messages[30:60])
        assert "checked" in command("backup", file, "--data", service.data).stdout
        load.result()
    service.publish(messages[60:])
    service.wait_for_metric("epochs_stored_total", 1800)
    with pytest.raises(InputError, match=r"a service is running on .*; stop it first"):
        restore(file, service.data, replace=True)
    service.stop()
    unbroken = stored_finals(service.data)

    command("restore", file, "--data", service.data, "--replace")
    assert 300 <= sum(map(len, stored_finals(service.data).values())) <= 1500
    service.start()
    service.publish(messages)
    service.wait_for_metric("epochs_stored_total", 1800)
    wait_for(lambda: stored_finals(service.data) == unbroken, "the unbroken run's finals")
    for device, epochs in recordings.items():
        assert unbroken[device][:400] == file_finals(epochs, "adaptive", "adaptive")[:400]


def test_a_backup_is_one_private_file_and_waits_for_no_writer(ward, tmp_path):
    (folder := tmp_path / "backups").mkdir()
    with ward.journal.write() as db:
        set_meta(db, "committed", 1)
    with ward.journal.write() as db:
        set_meta(db, "not yet", 1)
        file = back_up(ward.journal.path.parent, folder)
    assert (list(folder.iterdir()), stat.S_IMODE(file.stat().st_mode)) == ([file], 0o600)
    restore(file, tmp_path / "new")
    with Journal(tmp_path / "new") as journal, journal.read() as db:
        assert (get_meta(db, "committed"), get_meta(db, "not yet")) == (1, None)
        assert stat.S_IMODE(journal.path.stat().st_mode) == 0o600


def test_a_failed_backup_leaves_the_last_one(ward, backup, monkeypatch):
    data, before = ward.journal.path.parent, backup.read_bytes()
    with pytest.raises(InputError, match="exists already"):
        back_up(data, backup)
    with pytest.raises(InputError, match="the journal's own name"):
        back_up(data, ward.journal.path, overwrite=True)
    with pytest.raises(InputError, match=r"cannot back up to .*No such file"):
        back_up(data, backup.parent / "nowhere" / "file")

    def run_out_of_room(journal, partial):
        partial.write_bytes(b"half")
        raise sqlite3.OperationalError("database or disk is full")

    monkeypatch.setattr(backups, "copy_journal", run_out_of_room)
    with pytest.raises(InputError, match="disk is full"):
        back_up(data, backup, overwrite=True)
    assert (backup.read_bytes(), sorted(backup.parent.iterdir())) == (before, [backup, data])


def with_pragma(pragma):
    def spoil(file):
        with closing(sqlite3.connect(file)) as db:
            db.execute(f"PRAGMA {pragma}")

    return spoil


def with_bytes(change):
    return lambda file: file.write_bytes(change(file.read_bytes()))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (with_bytes(lambda data: data[:-1]), "is cut short"),
        (with_bytes(lambda data: data[:8192]), "is cut short"),
        (with_bytes(lambda data: b""), "is not a Sleepward backup"),
        (with_bytes(lambda data: b"time,count\n" * 100), "is not a Sleepward backup"),
        (with_bytes(lambda data: data[:-8192] + bytes(8192)), "is damaged"),
        (with_pragma("application_id = 7"), "is not a Sleepward backup"),
        (with_pragma("user_version = 99"), "format 99, which needs a newer Sleepward"),
        (lambda file: file.unlink(), "No such file"),
    ],
)
def test_a_bad_backup_is_refused_in_one_line_and_changes_nothing(backup, tmp_path, spoil, message):
    restore(backup, folder := tmp_path / "new")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    spoil(backup)
    with pytest.raises(InputError, match=message) as refusal:
        restore(backup, folder, replace=True)
    assert "\n" not in str(refusal.value)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_a_journal_is_never_overwritten(ward, backup, tmp_path):
    with pytest.raises(InputError, match="--replace sets it aside"):
        restore(backup, ward.journal.path.parent)
    with pytest.raises(InputError, match="another command is using"):
        restore(backup, ward.journal.path.parent, replace=True)
    with pytest.raises(InputError, match="lacks what is in"):
        restore(ward.journal.path, tmp_path / "elsewhere")

    (folder := tmp_path / "damaged").mkdir()
    (folder / FILE_NAME).write_bytes(b"damaged" * 1000)
    first, second = (restore(backup, folder, replace=True).replaced for _ in range(2))
    assert first.read_bytes() == b"damaged" * 1000
    restore(second, tmp_path / "undone")
    assert len(stored_finals(tmp_path / "undone")["w1"]) == 300


@pytest.mark.parametrize("resend", [False, True])
def test_what_a_restored_outbox_sends_again(ward, tmp_path, resend):
    waiting = [
        ("influx", b"points"),
        ("mqtt", ["cleared/state", b"", True]),
        ("mqtt", ["old/state", b"{}", True]),
        ("notify:hook", {"notice": {}}),
    ]
    with ward.journal.write() as db:
        for channel, payload in waiting:
            outbox.enqueue(db, channel, payload)
    restore(back_up(ward.journal.path.parent, tmp_path), tmp_path / "new", resend=resend)
    with Journal(tmp_path / "new") as journal, journal.read() as db:
        channels = sorted(outbox.backlog(db))
        left = [(name, e.payload) for name in channels for e in outbox.entries_after(db, name)]
    assert left == (waiting if resend else waiting[:2])


def test_a_missing_folder_does_not_become_a_file(ward, tmp_path):
    with pytest.raises(InputError, match="there is no folder"):
        command("backup", f"{tmp_path}/backups/", "--data", ward.journal.path.parent)
    assert not (tmp_path / "backups").exists()
