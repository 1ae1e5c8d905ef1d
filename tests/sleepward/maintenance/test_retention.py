from datetime import UTC, datetime

import pytest

from ingest.messages.delivery import Delivery
from sleepward.alerts import lifecycle
from sleepward.maintenance import retention
from sleepward.maintenance.rescore import keys_to_rescore, rescore
from sleepward.processing.subjects import subject_called
from storage.tables import summaries
from stream_scoring.daily.records import DiaryEntry, Finding
from tests.support.maintenance import close, file_finals, finals_of, send, subject_of
from tests.support.streams import START, epochs_of, simulated_epochs

DAY = 86_400
MIDNIGHT = START // DAY * DAY


def sweep(ward):
    """How many calls it took."""
    for calls in range(1, 1000):
        with ward.context.write() as tx:
            if not retention.prune(tx):
                return calls
    pytest.fail("the sweep does not end")


def live_through(ward, days, device="w1"):
    """An hour of data each day."""
    for _ in range(days):
        ward.now, ward.uptime = ward.now + DAY, ward.uptime + DAY
        ward.send(device, epochs_of([100] * 60, start=ward.now - 3600))
        sweep(ward)


def rows_in(ward, table):
    with ward.journal.read() as db:
        return db.execute(f"SELECT count(*) FROM {table}").fetchone()[0]


@pytest.fixture
def kept(new_ward):
    """A resident who has left with two days of data, and one who sends today, 15 days on."""
    ward = new_ward(retention_days=14, grace_seconds=0)
    send(ward, "left", epochs_of([100] * 1440, 120, MIDNIGHT))
    close(ward, "left")
    ward.now = MIDNIGHT + 15 * DAY + 7200
    ward.live("here")
    return ward


def test_it_is_off_by_default(kept):
    kept.restart(retention_days=None)
    assert (sweep(kept), len(kept.rows("left"))) == (1, 1440)


def test_what_goes_and_what_stays(kept, monkeypatch):
    monkeypatch.setattr(retention, "EPOCHS_PER_SLICE", 100)
    left, now = subject_of(kept, "left"), kept.now
    kept.now = MIDNIGHT
    kept.deliver([Delivery("sleepward/oak/left/epochs", b"{", 0)])
    with kept.context.write() as tx:
        summaries.add_diary_entry(tx.db, left.key, DiaryEntry(MIDNIGHT, MIDNIGHT + 3600))
        for kind in ("ended", "lasting"):
            lifecycle.open_alert(tx, "oak", left, Finding(kind, "device", MIDNIGHT, ""))
        lifecycle.clear(tx, "oak", "left", "ended", MIDNIGHT)
    kept.now = now
    assert (rows_in(kept, "dead_letters"), rows_in(kept, "rhythms")) == (1, 2)

    assert sweep(kept) > 7
    assert [row.time for row in kept.rows("left")] == [
        *range(MIDNIGHT + DAY, MIDNIGHT + 2 * DAY, 120)
    ]
    assert [alert.kind for alert in kept.alerts(unresolved=False)] == ["lasting"]
    assert (rows_in(kept, "dead_letters"), rows_in(kept, "diary"), sweep(kept)) == (0, 0, 1)

    live_through(kept, 2, "here")
    with kept.journal.read() as db:
        for table in ("epoch_blocks", "nights", "rhythms", "progress", "streams", "monitors"):
            assert not db.execute(
                f"SELECT 1 FROM {table} WHERE subject = ?", (left.key,)
            ).fetchone()
    assert subject_of(kept, "left") == left


def test_a_clock_that_jumps_years_ahead_cannot_wipe_the_record(kept):
    kept.restart(retention_days=20)
    sweep(kept)
    right = kept.now
    kept.now += 3650 * DAY
    live_through(kept, 2, "shares-the-wrong-clock")
    assert len(kept.rows("left")) == 1440

    # Nor does a clock that was in 1970 for a while hold retention up.
    kept.now, kept.uptime = 0, kept.uptime + 3600
    sweep(kept)
    kept.now = right + 2 * DAY
    live_through(kept, 5, "here")
    assert kept.rows("left") == []


def test_nor_can_a_clock_that_is_wrong_from_the_start(kept):
    kept.now += 3650 * DAY
    sweep(kept)
    assert (len(kept.rows("left")), len(kept.rows("here"))) == (720, 1)


def test_it_catches_up_after_the_service_was_off(kept):
    kept.restart(retention_days=24)
    sweep(kept)
    kept.now += 8 * DAY
    live_through(kept, 4, "here")
    assert len(kept.rows("left")) == 1440  # a sweep by the wall clock would have taken them
    live_through(kept, 2, "here")
    assert kept.rows("left") == []


def test_a_sweep_takes_many_subjects_at_a_time_and_an_idle_call_writes_nothing(kept):
    with kept.context.write() as tx:
        for number in range(2000):
            subject_called(tx, "oak", f"r{number}")
    assert 10 <= sweep(kept) <= 15
    with kept.context.write() as tx:
        before = tx.db.total_changes
        assert (retention.prune(tx), tx.db.total_changes) == (False, before)


def test_old_data_sent_again_and_a_rescore_leave_the_retained_record_alone(new_ward):
    ward = new_ward(retention_days=14, scorer="sadeh")
    day = simulated_epochs(1440, 120)
    epochs = [day[n % 720]._replace(time=MIDNIGHT + 120 * n) for n in range(16 * 720 + 100)]
    send(ward, "w1", epochs[:-50], size=3000)
    sweep(ward)
    kept_rows, key = ward.rows("w1"), subject_of(ward, "w1").key
    assert kept_rows[0].time == MIDNIGHT + 2 * DAY

    send(ward, "w1", epochs[:720])
    with ward.context.read() as tx:
        assert keys_to_rescore(tx) == set()
        rhythms = summaries.read_rhythms(tx.db, key)
    assert not rescore(ward.context, subject_of(ward, "w1")).changed_anything
    with ward.context.read() as tx:
        assert summaries.read_rhythms(tx.db, key) == rhythms
    assert rhythms[0].date == datetime.fromtimestamp(MIDNIGHT + DAY, UTC).date().isoformat()

    send(ward, "w1", epochs[-50:])
    close(ward, "w1")
    ward.now, ward.uptime = ward.now + DAY, ward.uptime + DAY
    sweep(ward)
    assert finals_of(ward.rows("w1")) == file_finals(epochs, "sadeh")[3 * 720 :]
