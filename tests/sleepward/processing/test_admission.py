"""Admission control, and the queues that keep one device from delaying the others."""

import asyncio
import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from ingest import admission
from ingest.admission import MESSAGES_PER_MINUTE
from ingest.messages.delivery import Delivery
from ingest.messages.epochs import message_body
from sleepward.jobs import due_aggregation, periodic
from sleepward.jobs.queued_messages import process_deferred, retry_failed
from sleepward.processing import processor, routing
from sleepward.residents import enrolment
from sleepward.residents.queued_data import wait_for_queued
from sleepward.runtime.clock import Jumps, Now
from storage.journal import read_counters
from storage.tables import progress, queues, retry_queue
from storage.tables.dead_letters import read_dead_letters
from stream_scoring.engine.batching import Scoring
from stream_scoring.errors import NotFoundError
from stream_scoring.offline.recording import Recording, score_recording
from tests.support.servers import sleepward
from tests.support.streams import START, epochs_of

WEEK = epochs_of([n * n % 13 * (n // 300 % 2) * 40 for n in range(10_080)])


def message(device, epochs):
    body = json.dumps(message_body(epochs)).encode()
    return Delivery(f"sleepward/oak/{device}/epochs", body, 0)


def read(ward, query, *arguments):
    with ward.context.read() as tx:
        return query(tx.db, *arguments)


def stored(ward, device):
    try:
        return len(ward.rows(device))
    except NotFoundError:
        return 0


@pytest.fixture
def ward(ward):
    ward.now = START + 8 * 86_400
    return ward


def test_a_flood_waits_while_its_neighbour_is_scored_and_nothing_is_lost(ward):
    flood = [message("noisy", [epoch]) for epoch in WEEK[:3000]]
    ward.ingestion.deliver([*flood, message("quiet", WEEK[:1])])
    assert (stored(ward, "noisy"), stored(ward, "quiet")) == (MESSAGES_PER_MINUTE, 1)
    assert read(ward, queues.count_queued) == 3000 - MESSAGES_PER_MINUTE
    ward.restart()
    ward.ingestion.drain()
    assert (stored(ward, "noisy"), read(ward, queues.total_bytes)) == (3000, 0)


def test_long_messages_alternate_in_parts_and_give_the_finals_of_the_file(ward):
    ward.ingestion.deliver([message("a", WEEK), message("b", WEEK)])
    process_deferred(ward.processor)
    process_deferred(ward.processor)
    assert 0 < stored(ward, "a") < 3000
    assert 0 < stored(ward, "b") < 3000
    ward.ingestion.drain()
    ward.wait(7 * 60)
    expected = score_recording(Recording(WEEK), Scoring("cole-kripke", "cole-kripke"))
    assert [row.final for row in ward.rows("b")] == expected.final[0].tolist()
    counters = read(ward, read_counters)
    assert (counters["messages_accepted"], counters["epochs_stored"]) == (2, 2 * len(WEEK))


def test_a_hole_is_not_given_up_while_what_fills_it_is_queued(ward):
    ward.ingestion.deliver([message("w", WEEK[:10]), message("w", WEEK[5000:5001])])
    ward.ingestion.deliver([message("w", WEEK[10:5000]), message("w", WEEK[5001:5002])])
    assert stored(ward, "w") == 11
    ward.wait(7 * 60)
    ward.ingestion.drain()
    assert [row.count for row in ward.rows("w")] == [epoch.count for epoch in WEEK[:5002]]
    assert "epochs_late" not in read(ward, read_counters)


def test_a_device_whose_queue_is_full_is_refused_alone(ward, monkeypatch):
    monkeypatch.setattr(admission, "MAX_QUEUE_BYTES", 20_000)
    sent = [message("noisy", WEEK), message("noisy", WEEK), message("other", WEEK)]
    ward.ingestion.deliver(sent)
    (letter,) = read(ward, read_dead_letters, 9)
    assert (letter.source, letter.reason[:8]) == ("sleepward/oak/noisy/epochs", "too fast")
    assert read(ward, queues.count_queued) == 2


def test_a_long_bad_message_is_rejected_once(ward):
    bad = message("w", WEEK)._replace(payload=b'{"counts": [' + b"1," * 9000 + b"1]}")
    ward.ingestion.deliver([bad, message("w", WEEK[:1])])
    ward.ingestion.drain()
    assert (len(read(ward, read_dead_letters, 9)), stored(ward, "w")) == (1, 1)


def test_a_queued_message_that_cannot_be_scored_is_kept_for_retry_and_the_others_go_on(
    ward, monkeypatch
):
    def by_wearer(tx, known, epochs, real=routing._by_wearer):
        assert known.device.id != "bad"
        return real(tx, known, epochs)

    monkeypatch.setattr(routing, "_by_wearer", by_wearer)
    ward.ingestion.deliver([message("bad", WEEK[:2000]), message("good", WEEK[:2000])])
    ward.ingestion.drain()
    assert (read(ward, retry_queue.count_messages), stored(ward, "good")) == (1, 2000)


def test_devices_past_the_limit_are_refused_and_known_ones_are_not(ward):
    ward.restart(max_devices=2)
    ward.ingestion.deliver([message(device, WEEK[:1]) for device in "abc"])
    ward.ingestion.deliver([message(device, WEEK[1:2]) for device in "cba"])
    assert [stored(ward, device) for device in "abc"] == [2, 2, 0]
    assert "max_devices is 2" in read(ward, read_dead_letters, 1)[0].reason


def test_a_discharge_waits_for_the_residents_queued_messages(ward):
    ward.enrol("ann", "w", since=START)
    ward.enrol("bob", "other", since=START)
    ward.ingestion.deliver([message("w", WEEK[:2000])])
    wait_for_queued(ward.context, "bob", 0)
    refused = sleepward(
        "residents",
        "discharge",
        "ann",
        "--wait",
        0,
        "--data",
        ward.journal.path.parent,
        check=False,
    )
    assert (refused.returncode, "still queued" in refused.stderr) == (2, True)
    with ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(wait_for_queued, ward.context, "ann", 120)
        ward.ingestion.drain()
        waiting.result()
    ward.do(enrolment.discharge, "ann")
    assert [row.final is not None for row in ward.rows("ann")] == [True] * 2000


def test_deep_nesting_is_refused_even_under_an_unknown_key(ward):
    good = message("w", WEEK[:1])
    deep = good.payload[:-1] + b', "x": ' + b"[" * 400_000 + b"]" * 400_000 + b"}"
    ward.ingestion.deliver([good._replace(payload=deep)])
    assert "recursion limit" in read(ward, read_dead_letters, 1)[0].reason


def test_a_message_is_kept_for_retry_while_it_is_our_clock_that_has_gone_back(ward):
    ward.context.clock.now = lambda: Now(START - 86_400, 0, 0, Jumps(1, -86_400, -86_400))
    sent = message("w", WEEK[:1])
    ward.ingestion.deliver([sent])
    assert not retry_failed(ward.processor, sent.topic)
    assert (read(ward, retry_queue.count_messages), read(ward, read_dead_letters, 1)) == (1, [])
    ward.restart()
    retry_failed(ward.processor, sent.topic)
    assert (read(ward, retry_queue.count_messages), stored(ward, "w")) == (0, 1)


def test_a_large_batch_leaves_its_aggregation_to_a_job(ward):
    devices = [f"w{number}" for number in range(20)]
    ward.ingestion.deliver([message(device, WEEK[:10]) for device in devices])
    assert read(ward, progress.count_to_aggregate) == 20
    ward.wait(0)
    assert read(ward, progress.count_to_aggregate) == 0


def test_a_slice_of_aggregation_that_runs_out_of_time_keeps_its_work(ward, monkeypatch):
    monkeypatch.setattr(due_aggregation, "_SLICE_SECONDS", 0)
    ward.ingestion.deliver([message(f"w{number}", WEEK[:10]) for number in range(20)])
    assert periodic.in_transaction(ward.context, due_aggregation.DueAggregation())
    assert read(ward, progress.count_to_aggregate) == 19


def test_a_live_check_goes_before_the_rhythms_that_were_due_earlier(ward):
    rhythm_due = {"newest": 7200, "watermark": 3600, "aggregation_newest": 9000}
    states = [progress.Progress(key, **rhythm_due, aggregation_watermark=key) for key in (1, 2, 3)]
    states[2].aggregation_watermark = states[2].aggregation_newest = 7200
    with ward.context.write() as tx:
        progress.save_progress(tx.db, states)
    assert read(ward, progress.subjects_to_aggregate, 2) == [3, 1]


def test_a_timer_releases_a_long_wait_in_time_slices_with_the_same_finals(ward):
    epochs = [*WEEK[:100], *(epoch._replace(count=None) for epoch in WEEK[100:4000]), *WEEK[4000:]]
    ward.send("w", WEEK[:100])
    ward.send("w", WEEK[4000:])
    ward.uptime += 7 * 3600
    assert periodic.score_overdue(ward.processor)
    assert sum(row.final is not None for row in ward.rows("w")) < 2500
    ward.wait(0)
    expected = score_recording(Recording(epochs), Scoring("cole-kripke", "cole-kripke"))
    assert [row.final for row in ward.rows("w")] == expected.final[0].tolist()


def test_epochs_far_apart_are_scored_a_few_at_a_time(ward):
    scattered = [message("w", [epoch]) for epoch in WEEK[::400]]
    ward.ingestion.deliver(scattered)
    first = stored(ward, "w")
    process_deferred(ward.processor)
    assert 0 < first <= 6
    assert 0 < stored(ward, "w") - first <= 6
    ward.ingestion.drain()
    assert [row.time for row in ward.rows("w")] == [epoch.time for epoch in WEEK[::400]]


async def test_while_the_queues_are_full_nothing_more_is_taken_from_the_broker(ward, monkeypatch):
    monkeypatch.setattr(processor, "MAX_QUEUED_BYTES", 1000)
    await ward.ingestion.receive([message("long", WEEK[:2000])])
    storing = asyncio.create_task(ward.ingestion.receive([message("next", WEEK[:1])]))
    await asyncio.wait([storing], timeout=0.3)
    assert not storing.done()
    ward.ingestion.drain()
    await storing
    assert (stored(ward, "long"), stored(ward, "next")) == (2000, 1)
