"""Batches go to the log, and later into blocks. No reader can tell where an epoch is."""

import json
import random

import pytest

from ingest.messages.delivery import Delivery
from ingest.messages.epochs import message_body
from sleepward.processing import storing
from sleepward.processing.stream_cache import load_stream
from storage.journal import Journal
from storage.tables import devices
from storage.tables.epochs import scored_rows
from storage.tables.progress import get_checkpoint, get_progress
from stream_scoring.engine.advance import advance
from stream_scoring.engine.batching import Scoring
from stream_scoring.engine.stream import Stream, Timing
from stream_scoring.epochs import Track
from tests.support.streams import START, epochs_of


def delivery(device, epochs, battery=None):
    body = json.dumps(message_body(epochs, battery)).encode()
    return Delivery(f"sleepward/oak/{device}/epochs", body, 0)


def count(ward, table):
    with ward.journal.read() as db:
        return db.execute(f"SELECT count(*) FROM {table}").fetchone()[0]


@pytest.mark.parametrize("seed", range(3))
def test_holes_late_data_folds_and_crashes_give_the_states_of_a_stream_in_memory(
    new_ward, monkeypatch, seed
):
    monkeypatch.setattr(storing, "EPOCHS_PER_FOLD", 23)
    spec, draw = "sadeh+webster-rules", random.Random(seed)
    ward = new_ward(scorer=spec, rest_scorer=spec, grace_seconds=1800)
    stream, timing, finals = Stream(Scoring(spec, spec)), Timing(1800, 0), {}
    epochs = epochs_of([draw.choice([0, 0, 30, 500]) * (n // 30 % 2) for n in range(200)])
    delayed = []

    def give(arrived):
        for run in advance({stream: arrived}, ward.uptime, timing)[stream].finals:
            finals.update(
                zip(run.times, run.states, strict=True) if run.track == Track.SLEEP else ()
            )

    for epoch in epochs:
        ward.wait(1)
        give([])
        if epoch is not epochs[0] and draw.random() < 0.12:
            delayed.append(epoch)
            sent = [epoch._replace(count=None)] * (draw.random() < 0.3)
        else:
            sent = [epoch]
        sent += (
            [delayed.pop(draw.randrange(len(delayed)))] if delayed and draw.random() < 0.06 else []
        )
        ward.deliver([delivery("w", [each]) for each in sent])
        give(sent)
        if draw.random() < 0.15:
            ward.restart()
        assert {row.time: row.final for row in ward.rows("w") if row.final is not None} == finals
    assert len(finals) > len(epochs) / 2


def test_a_message_behind_a_hole_writes_no_checkpoint_and_keeps_no_epoch_in_memory(ward):
    epochs = epochs_of([5] * 1100)
    ward.now = epochs[-1].time
    ward.send("w", epochs[:20])
    ward.send("w", epochs[21:1000])
    before = ward.journal.query(lambda db: get_checkpoint(db, "streams", 1))
    for epoch in epochs[1000:1005]:
        ward.send("w", [epoch])
    assert ward.journal.query(lambda db: get_checkpoint(db, "streams", 1)) == before
    pending = ward.do(load_stream, "w").pending
    assert (len(pending), pending.in_memory) == (984, {})


def test_another_process_sees_the_tail_of_the_log(ward):
    ward.now = START + 86_400
    for epoch in epochs_of([1, 2, 3]):
        ward.deliver([delivery(device, [epoch]) for device in ("a", "b")])
    ward.send("b", epochs_of([4], start=START + 180))
    with Journal(ward.journal.path.parent) as other, other.read() as db:
        assert db.execute("SELECT max(newest) FROM progress").fetchone()[0] < START + 240
        assert [get_progress(db, key).newest - START for key in (1, 2)] == [180, 240]
        assert [row.count for row in scored_rows(db, 2)] == [1, 2, 3, 4]


def test_the_log_empties_once_its_subjects_have_gone_quiet(ward):
    ward.now = START + 86_400
    for epoch in epochs_of([1, 2, 3]):
        ward.send("w", [epoch])
    before = ward.rows("w")
    assert (count(ward, "epoch_log"), count(ward, "epoch_blocks")) == (3, 0)
    for _ in range(3):
        ward.wait(15)
    assert (count(ward, "epoch_log"), count(ward, "epoch_blocks")) == (0, 1)
    assert ward.rows("w") == before


def test_a_large_ward_saves_when_devices_were_heard_in_bulk_but_news_at_once(ward):
    def send(battery):
        ward.now, ward.uptime = ward.now + 60, ward.uptime + 60
        minute = epochs_of([5], start=ward.now - 60)
        ward.deliver([delivery(f"w{n}", minute, battery if n else 90) for n in range(70)])

    def batteries(journal):
        with journal.read() as db:
            return [devices.get_device(db, "oak", name).battery for name in ("w0", "w1")]

    with Journal(ward.journal.path.parent) as other:
        send(80)
        send(79)
        assert (batteries(ward.journal), batteries(other)) == ([90, 79], [90, 80])
        ward.wait(0)
        assert batteries(other) == [90, 79]
        send(3)
        assert batteries(other) == [90, 3]
    for _ in range(int(ward.context.settings.silent_minutes) // 10 + 2):
        ward.now, ward.uptime = ward.now + 540, ward.uptime + 540
        send(3)
        next(job for job in ward.jobs if job.name == "watch_silence").run()
    assert {alert.kind for alert in ward.alerts()} == {"battery_low"}


def test_a_watch_that_repeats_itself_does_not_keep_the_log_for_long(ward):
    ward.now, stuck = START + 60, epochs_of([7])
    for _ in range(36):
        ward.send("w", stuck)
        ward.wait(10)
    assert count(ward, "epoch_log") <= 4.5 * 6
    assert [row.count for row in ward.rows("w")] == [7]


def test_a_crash_does_not_make_a_large_wards_hourly_watch_silent(new_ward):
    ward = new_ward(silent_minutes=30)

    def report():
        ward.send("hourly", epochs_of([5] * 60, start=ward.now - 3600))

    ward.now = START + 86_400
    ward.deliver([delivery(f"w{n}", epochs_of([5])) for n in range(70)])
    for _ in range(3):
        report()
        ward.wait(60)
    report()
    with Journal(ward.journal.path.parent) as ward.journal:  # without the service's memory
        ward.restart()
        ward.wait(59)
        assert ward.alerts() == []
