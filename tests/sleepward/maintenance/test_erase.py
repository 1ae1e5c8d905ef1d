import io
import json
import sqlite3
import stat
import zipfile
import zlib
from contextlib import closing

import numpy as np
import pytest

from ingest.messages.delivery import Delivery
from ingest.messages.epochs import message_body
from ingest.messages.raw import raw_body
from sleepward.alerts import lifecycle
from sleepward.jobs.queued_messages import process_deferred
from sleepward.maintenance import erase as erasing
from sleepward.maintenance.backup import back_up, restore
from sleepward.residents import away, night_corrections
from storage import outbox
from storage.queries import personal_data
from storage.tables import audit, retry_queue
from storage.tables.dead_letters import add_dead_letter, read_dead_letters
from storage.tables.devices import get_device
from storage.tables.subjects import list_subjects
from stream_scoring.daily.records import DiaryEntry, Finding
from stream_scoring.errors import InputError
from stream_scoring.raw.samples import Samples
from tests.support.maintenance import command, send, subject_of
from tests.support.servers import rows_of
from tests.support.streams import START, epochs_of, simulated_epochs

ID, NAME, ROOM = "-zq7erased", "=Zoë Quillfeather", "Larkspur"
HANDED_OVER = START + 1800 * 60


def deliver(ward, topic, body):
    ward.deliver([Delivery(f"sleepward/oak/{topic}", json.dumps(body).encode(), 0)])


@pytest.fixture
def populated(new_ward):
    """Someone with something in every table. Bob has worn their device w1 since HANDED_OVER."""
    ward = new_ward(influx="http://127.0.0.1:9", digest_time="04:00")
    ward.enrol(ID, "w1", display_name=NAME, room=ROOM)
    ward.enrol("cy", "w2", display_name="Cy Staying")
    send(ward, "w1", simulated_epochs(1800, 120))
    send(ward, "w2", epochs_of([7] * 30))
    ward.do(night_corrections.add_diary, ID, [DiaryEntry(START, START + 3600)])
    ward.do(away.mark_away, ID, START + 7200, START + 9000)
    deliver(ward, "w1/raw", raw_body(Samples(ward.now - 5, 10, np.ones((20, 3))), 60))
    ward.now -= 1
    deliver(ward, "w1/epochs", {"wearer": NAME})
    ward.now += 1
    deliver(ward, "w2/epochs", {})
    with ward.context.write() as tx:
        for name in (ID, "cy"):
            finding = Finding("test", "device", tx.time, "+1 Look in on them.")
            lifecycle.open_alert(tx, "oak", subject_of(ward, name), finding)
            audit.record(tx.db, tx.time, "@nurse", "alert.acknowledge", "oak", name)
        straddling = message_body(epochs_of([1, 2, 3, 4], start=HANDED_OVER - 120))
        retry_queue.add(tx.db, "sleepward/oak/w1/epochs", json.dumps(straddling).encode())
        add_dead_letter(tx.db, 0, "notify:hook", "400", json.dumps({"title": NAME}).encode())
    ward.enrol("bob", "w1")
    ward.wait(60)
    ward.live("w1")
    ward.context.share_settings()
    ward.data = ward.journal.path.parent
    return ward


def erase(ward, *flags, name=ID, typed=None):
    return command("erase", f"--subject={name}", "--data", ward.data, *flags, typed=typed)


def cells(db, table):
    """As text, with what is compressed unpacked."""
    rows = [repr(row) for row in db.execute(f"SELECT * FROM {table}")]
    if table == "outbox":
        payloads = (entry.payload for entry in outbox.entries_after(db, "influx"))
        rows += [repr(zlib.decompress(one)) for one in payloads if isinstance(one, bytes)]
    return " ".join(rows)


def tables_mentioning(ward, text):
    with ward.journal.read() as db:
        return {table for table in personal_data.tables(db) if text in cells(db, table)}


def test_every_table_is_accounted_for(ward):
    """A new table goes into `personal_data`, and into erasure and the archive if it is personal."""
    groups = (
        personal_data.BY_KEY,
        personal_data.BY_NAME,
        personal_data.BY_DEVICE,
        personal_data.IMPERSONAL,
    )
    with ward.journal.read() as db:
        assert personal_data.tables(db) - set(personal_data.EPOCHS).union(*groups) == set()
        for table in personal_data.tables(db) & set(personal_data.IMPERSONAL):
            columns = {row[1] for row in db.execute(f"PRAGMA table_info({table})")}
            assert columns.isdisjoint({"subject", "resident", "device", "topic", "payload"}), table


def test_everything_of_theirs_goes_and_nothing_of_anyone_elses(populated):
    key, others = subject_of(populated, ID).key, [populated.rows("bob"), populated.rows("cy")]
    assert tables_mentioning(populated, ID) == {
        "subjects",
        "alerts",
        "audit",
        "outbox",
        "influx_repairs",
    }
    assert tables_mentioning(populated, "Quillfeather") == {"subjects", "outbox", "dead_letters"}
    assert "digest" in [notice["type"] for notice in populated.notices()]

    done = erase(populated, typed=f"oak/{ID}\n")
    assert (done.exit_code, "NOT DONE: InfluxDB has not deleted" in done.stdout) == (1, True)
    assert tables_mentioning(populated, ID) == {"erasures", "influx_repairs"}
    assert (
        tables_mentioning(populated, "Quillfeather") == tables_mentioning(populated, ROOM) == set()
    )
    with populated.journal.read() as db:
        assert not db.execute("SELECT 1 FROM epoch_log WHERE id % (1 << 28) = ?", (key,)).fetchone()
        for table in ("epoch_blocks", "assignments", *personal_data.BY_KEY):
            assert not db.execute(f"SELECT 1 FROM {table} WHERE subject = ?", (key,)).fetchone()
        assert not db.execute("SELECT 1 FROM raw_epochs WHERE time < ?", (HANDED_OVER,)).fetchone()
        ((payload,),) = db.execute("SELECT payload FROM held_messages")
        assert [letter.source for letter in read_dead_letters(db, 9)] == ["sleepward/oak/w2/epochs"]
        assert audit.list_entries(db)[0][3:6] == ("resident.erase", "oak", None)
    assert json.loads(payload) == {"start": HANDED_OVER, "epoch_seconds": 60, "counts": [3, 4]}
    assert [populated.rows("bob"), populated.rows("cy")] == others
    assert tables_mentioning(populated, "Cy Staying") == {"subjects", "outbox"}
    assert {notice["resident"]["id"] for notice in populated.notices()} == {"cy"}


def test_their_name_and_id_leave_the_files_bytes(populated):
    populated.restart(influx=None)
    populated.context.share_settings()
    # SQLite now and then leaves a copy behind when it moves a row. This makes one for certain.
    with closing(sqlite3.connect(populated.journal.path)) as db, db:
        db.execute("PRAGMA secure_delete = OFF")
        db.execute("INSERT INTO subjects (site, id, room) VALUES ('', '', ?)", (NAME + "." * 300,))
        db.execute("DELETE FROM subjects WHERE site = ''")
    assert erase(populated, "--yes").exit_code == 0
    left = b"".join(path.read_bytes() for path in populated.data.iterdir())
    found = [text for text in (ID, "Quillfeather", ROOM, "Cy Staying") if text.encode() in left]
    assert found == ["Cy Staying"]


@pytest.mark.parametrize("typed", ["", "y\n", "oak/cy\n"])
def test_nothing_goes_without_confirmation(ward, typed):
    ward.enrol("ann")
    ward.data = ward.journal.path.parent
    with pytest.raises(InputError, match="nothing was erased"):
        erase(ward, name="ann", typed=typed)
    with pytest.raises(InputError, match="no subject 'oak/nobody'"):
        erase(ward, "--yes", name="oak/nobody")
    assert subject_of(ward, "ann")


def test_late_epochs_do_not_bring_them_back(ward):
    epochs, ward.data = epochs_of([5] * 90), ward.journal.path.parent
    ward.enrol("first", "w1")
    ward.enrol("own-device", "own-device")
    send(ward, "w1", epochs[:30])
    ward.enrol("ann", "w1")
    send(ward, "w1", epochs[30:40] + epochs[50:60])
    send(ward, "own-device", epochs[:60])
    for name in ("ann", "own-device"):
        ward.do(erasing.begin, name)  # on the ward's clock
        assert erase(ward, name=name).exit_code == 0

    ward.send("own-device", epochs[:60])
    deliver(ward, "own-device/raw", raw_body(Samples(START, 10, np.ones((20, 3))), 60))
    ward.send("w1", epochs[:60])
    with ward.journal.read() as db:
        assert [(one.id, one.watched) for one in list_subjects(db)] == [("first", 1), ("w1", 0)]
        assert get_device(db, "oak", "own-device") is None
    send(ward, "w1", epochs[55:])
    assert [row.time for row in ward.rows("first")] == [epoch.time for epoch in epochs[:30]]
    assert [row.time for row in ward.rows("w1")] == [epoch.time for epoch in epochs[61:]]


@pytest.mark.parametrize("with_spares", [False, True])
def test_spares_go_if_asked_or_named_after_them(ward, with_spares):
    ward.data = ward.journal.path.parent
    send(ward, "w1", epochs_of([5] * 10))
    ward.enrol("ann", "ann")
    ward.wait(1)
    ward.enrol("ann", "w1")
    ward.wait(5)
    ward.live("ann")
    assert len(ward.rows("ann-spare1")) == 1
    done = erase(ward, "--yes", *["--with-spares"] * with_spares, name="ann")
    assert ("oak/w1 holds what a device of theirs sent" in done.stderr) != with_spares
    with ward.journal.read() as db:
        assert [one.id for one in list_subjects(db)] == ([] if with_spares else ["w1"])
    assert with_spares or len(ward.rows("w1")) == 10


def test_an_interrupted_erasure_is_finished_by_the_next(ward, monkeypatch):
    monkeypatch.setattr(erasing, "EPOCHS_PER_SLICE", 40)
    ward.data = ward.journal.path.parent
    send(ward, "gone", epochs_of([5] * 100))
    ward.do(erasing.begin, "gone")
    with closing(sqlite3.connect(ward.journal.path)) as reader:
        reader.execute("BEGIN").execute("SELECT * FROM meta").fetchall()
        done = erase(ward, "--wait", 0, name="gone")
    assert (done.exit_code, "NOT DONE: a long reader" in done.stdout) == (1, True)
    assert erase(ward, name="oak/gone").exit_code == 0
    with ward.journal.read() as db:
        for table in personal_data.EPOCHS:
            assert db.execute(f"SELECT count(*) FROM {table}").fetchone() == (0,)
    assert tables_mentioning(ward, "gone") == set()


def test_a_restore_says_whom_it_brings_back(tmp_path):
    folder = tmp_path / "data"
    for name in ("ann", "bob"):
        command("residents", "enrol", name, "--site", "oak", "--data", folder)
    file = back_up(folder, tmp_path)
    command("erase", "--subject", "ann", "--data", folder, "--yes")
    assert restore(file, folder, replace=True).erased_since == ["oak/ann"]
    done = command("erase", "--subject", "ann", "--data", folder, "--yes")
    assert "journal.sqlite3.replaced-1 is left from a restore" in done.stderr


def test_the_archive_holds_all_of_theirs_and_nobody_elses(populated, tmp_path):
    file, export = tmp_path / "them.zip", ("export", f"--subject={ID}", "--data", populated.data)
    command(*export, "--archive", file)
    with zipfile.ZipFile(file) as archive:
        texts = {name: archive.read(name).decode() for name in archive.namelist()}
    assert stat.S_IMODE(file.stat().st_mode) == 0o600
    assert all(name in texts["README.txt"] for name in texts.keys() - {"README.txt"})
    assert not any(other in text for text in texts.values() for other in ("bob", "Staying", "w2"))

    resident = json.loads(texts["resident.json"])
    assert (resident["display_name"], resident["room"]) == (NAME, ROOM)
    assert resident["devices"] == [
        {"device": "w1", "since": "2026-03-01T21:20:00+00:00", "until": "2026-03-03T03:20:00+00:00"}
    ]
    counts = [
        float(row["count"]) if row["count"] else None for row in rows_of(texts["readings.csv"])
    ]
    assert counts == [epoch.count for epoch in simulated_epochs(1800, 120)]
    assert texts["states.csv"] == command(*export).stdout
    for table in ("nights", "rhythms", "alerts"):
        assert texts[f"{table}.csv"] == command(*export, "--table", table).stdout
        assert len(json.loads(texts["summaries.json"])[table]) >= 1
    assert len(rows_of(texts["diary.csv"])) == 1
    unscored = {
        one["kind"]: one["message"] for one in map(json.loads, io.StringIO(texts["unscored.jsonl"]))
    }
    assert (unscored["waiting"]["counts"], 1 in unscored["raw"]["x"]) == ([1, 2], True)
    assert json.loads(unscored["rejected"]["payload"]) == {"wearer": NAME}

    alert = next(row for row in rows_of(texts["alerts.csv"]) if row["kind"] == "test")
    assert (alert["subject"], alert["message"]) == (f"'{ID}", "'+1 Look in on them.")
    assert "'@nurse" in [row["who"] for row in rows_of(texts["audit.csv"])]
    with pytest.raises(InputError, match="exists already"):
        command(*export, "--archive", file)


def test_an_erasure_waits_for_their_queued_messages_which_are_dropped(ward):
    ward.data, epochs = ward.journal.path.parent, epochs_of([5] * 2000)
    send(ward, "gone", epochs[-10:])
    body = json.dumps(message_body(epochs)).encode()
    ward.ingestion.deliver([Delivery("sleepward/oak/gone/epochs", body, 0)])
    assert "still queued" in erase(ward, "--yes", name="gone").stdout
    while process_deferred(ward.processor):
        pass
    assert erase(ward, name="gone").exit_code == 0
    assert tables_mentioning(ward, "gone") == set()
