"""The limits on intake, and the queues that keep one device from delaying the others."""

import asyncio
import json

import pytest

from ingest.messages.epochs import message_body
from ingest.mqtt.consumer import Delivery
from sleepward.jobs import periodic
from sleepward.jobs.scheduler import Worker
from sleepward.processing import deferred, processor
from sleepward.processing.deferred import MESSAGES_PER_MINUTE, Gate, score_queued, store_or_queue
from sleepward.processing.processor import retry_held, store_batch
from sleepward.runtime.clock import Jumps, Now
from sleepward.runtime.status import Status
from storage.journal import read_counters
from storage.tables import progress, queues, retry_queue
from storage.tables.dead_letters import read_dead_letters
from stream_scoring.engine.batching import Scoring
from stream_scoring.errors import NotFoundError
from stream_scoring.offline.recording import Recording, score_recording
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


def drain(ward):
    while score_queued(ward.context):
        pass


@pytest.fixture
def ward(ward):
    ward.now = START + 8 * 86_400
    return ward


def test_a_flood_waits_while_its_neighbour_is_scored_and_nothing_is_lost(ward):
    flood = [message("noisy", [epoch]) for epoch in WEEK[:3000]]
    store_batch(ward.context, [*flood, message("quiet", WEEK[:1])], Gate())
    assert (stored(ward, "noisy"), stored(ward, "quiet")) == (MESSAGES_PER_MINUTE, 1)
    assert read(ward, queues.count_queued) == 3000 - MESSAGES_PER_MINUTE
    ward.restart()
    drain(ward)
    assert (stored(ward, "noisy"), read(ward, queues.total_bytes)) == (3000, 0)


def test_long_messages_take_turns_in_pieces_and_give_the_finals_of_the_file(ward):
    store_batch(ward.context, [message("a", WEEK), message("b", WEEK)], Gate())
    score_queued(ward.context)
    score_queued(ward.context)
    assert 0 < stored(ward, "a") < 3000
    assert 0 < stored(ward, "b") < 3000
    drain(ward)
    ward.wait(7 * 60)
    expected = score_recording(Recording(WEEK), Scoring("cole-kripke", "cole-kripke"))
    assert [row.final for row in ward.rows("b")] == expected.final[0].tolist()
    counters = read(ward, read_counters)
    assert (counters["messages_accepted"], counters["epochs_stored"]) == (2, 2 * len(WEEK))


def test_a_hole_is_not_given_up_while_what_fills_it_is_queued(ward):
    gate = Gate()
    store_batch(ward.context, [message("w", WEEK[:10]), message("w", WEEK[5000:5001])], gate)
    store_batch(ward.context, [message("w", WEEK[10:5000]), message("w", WEEK[5001:5002])], gate)
    assert stored(ward, "w") == 11
    ward.wait(7 * 60)
    drain(ward)
    assert [row.count for row in ward.rows("w")] == [epoch.count for epoch in WEEK[:5002]]
    assert "epochs_late" not in read(ward, read_counters)


def test_a_device_whose_queue_is_full_is_refused_alone(ward, monkeypatch):
    monkeypatch.setattr(deferred, "MAX_QUEUE_BYTES", 20_000)
    sent = [message("noisy", WEEK), message("noisy", WEEK), message("other", WEEK)]
    store_batch(ward.context, sent, Gate())
    (letter,) = read(ward, read_dead_letters, 9)
    assert (letter.source, letter.reason[:8]) == ("sleepward/oak/noisy/epochs", "too fast")
    assert read(ward, queues.count_queued) == 2


def test_a_long_bad_message_is_rejected_once(ward):
    bad = message("w", WEEK)._replace(payload=b'{"counts": [' + b"1," * 9000 + b"1]}")
    store_batch(ward.context, [bad, message("w", WEEK[:1])], Gate())
    drain(ward)
    assert (len(read(ward, read_dead_letters, 9)), stored(ward, "w")) == (1, 1)


def test_a_queued_message_that_cannot_be_scored_is_held_and_the_others_go_on(ward, monkeypatch):
    def route(tx, known, epochs, real=processor.route):
        assert known.device.id != "bad"
        return real(tx, known, epochs)

    monkeypatch.setattr(processor, "route", route)
    store_batch(ward.context, [message("bad", WEEK[:2000]), message("good", WEEK[:2000])], Gate())
    drain(ward)
    assert (read(ward, retry_queue.count_messages), stored(ward, "good")) == (1, 2000)


def test_devices_past_the_limit_are_refused_and_known_ones_are_not(ward):
    ward.restart(max_devices=2)
    store_batch(ward.context, [message(device, WEEK[:1]) for device in "abc"], Gate())
    store_batch(ward.context, [message(device, WEEK[1:2]) for device in "cba"], Gate())
    assert [stored(ward, device) for device in "abc"] == [2, 2, 0]
    assert "max_devices is 2" in read(ward, read_dead_letters, 1)[0].reason


def test_deep_nesting_is_refused_even_under_an_unknown_key(ward):
    good = message("w", WEEK[:1])
    deep = good.payload[:-1] + b', "x": ' + b"[" * 400_000 + b"]" * 400_000 + b"}"
    store_batch(ward.context, [good._replace(payload=deep)], Gate())
    assert "recursion limit" in read(ward, read_dead_letters, 1)[0].reason


def test_a_message_is_held_while_it_is_our_clock_that_has_gone_back(ward):
    ward.context.clock.now = lambda: Now(START - 86_400, 0, 0, Jumps(1, -86_400, -86_400))
    sent = message("w", WEEK[:1])
    store_batch(ward.context, [sent], Gate())
    assert not retry_held(ward.context, sent.topic)
    assert (read(ward, retry_queue.count_messages), read(ward, read_dead_letters, 1)) == (1, [])
    ward.restart()
    retry_held(ward.context, sent.topic)
    assert (read(ward, retry_queue.count_messages), stored(ward, "w")) == (0, 1)


def test_a_large_batch_leaves_its_reviews_to_a_chore(ward):
    devices = [f"w{number}" for number in range(20)]
    store_batch(ward.context, [message(device, WEEK[:10]) for device in devices], Gate())
    assert read(ward, progress.count_to_aggregate) == 20
    ward.wait(0)
    assert read(ward, progress.count_to_aggregate) == 0


def test_a_timer_releases_a_long_wait_in_turns_with_the_same_finals(ward):
    epochs = [*WEEK[:100], *(epoch._replace(count=None) for epoch in WEEK[100:4000]), *WEEK[4000:]]
    ward.send("w", WEEK[:100])
    ward.send("w", WEEK[4000:])
    ward.uptime += 7 * 3600
    with ward.context.write() as tx:
        assert periodic.score_overdue(tx)
    assert sum(row.final is not None for row in ward.rows("w")) < 2500
    ward.wait(0)
    expected = score_recording(Recording(epochs), Scoring("cole-kripke", "cole-kripke"))
    assert [row.final for row in ward.rows("w")] == expected.final[0].tolist()


def test_epochs_far_apart_are_scored_a_few_at_a_time(ward):
    scattered = [message("w", [epoch]) for epoch in WEEK[::400]]
    store_batch(ward.context, scattered, Gate())
    first = stored(ward, "w")
    score_queued(ward.context)
    assert 0 < first <= 6
    assert 0 < stored(ward, "w") - first <= 6
    drain(ward)
    assert [row.time for row in ward.rows("w")] == [epoch.time for epoch in WEEK[::400]]


def test_after_a_change_of_scorer_subjects_warm_up_one_to_a_turn(ward):
    store_or_queue(ward.context, [message(device, WEEK[:50]) for device in "abc"], Gate())
    ward.restart(scorer="sadeh")
    store_or_queue(ward.context, [message(device, WEEK[50:51]) for device in "abc"], Gate())
    for expected in ([51, 50, 50], [51, 51, 50], [51, 51, 51]):
        score_queued(ward.context)
        assert [stored(ward, device) for device in "abc"] == expected
    assert read(ward, retry_queue.count_messages) == 0


async def test_while_the_queues_are_full_nothing_more_is_taken_from_the_broker(ward, monkeypatch):
    monkeypatch.setattr(deferred, "MAX_QUEUED_BYTES", 1000)
    worker = Worker(ward.context, Status(ward.journal))
    await worker.store([message("long", WEEK[:2000])])
    storing = asyncio.create_task(worker.store([message("next", WEEK[:1])]))
    await asyncio.wait([storing], timeout=0.3)
    assert not storing.done()
    drain(ward)
    await storing
    assert (stored(ward, "long"), stored(ward, "next")) == (2000, 1)
