"""Cumulative counters."""

import json
import random
from itertools import accumulate

import pytest

from ingest.messages.delivery import Delivery
from sleepward.maintenance import erase
from storage.tables import counter_readings, retry_queue
from storage.tables.epochs import END_OF_TIME, read_epochs
from tests.support.maintenance import subject_of
from tests.support.streams import START

TOPIC, FIRST = "sleepward/oak/w1/epochs", START - 86_400
BYTE = {"wraps_at": 256, "max_count": 50}


def reading(minute, totals, jitter=0, counter=BYTE, **more):
    body = {"start": FIRST + 60 * minute + jitter, "epoch_seconds": 60, "counts": totals}
    return Delivery(TOPIC, json.dumps(body | {"counts_are_totals": counter} | more).encode(), 0)


def stored(ward):
    with ward.journal.read() as db:
        epochs = read_epochs(db, subject_of(ward, "w1").key, 0, END_OF_TIME)
        return {round((epoch.time - FIRST) / 60): epoch for epoch in epochs}


def counts(ward):
    return {minute: epoch.count for minute, epoch in stored(ward).items()}


def kept(ward):
    with ward.journal.read() as db:
        return [each.count for each in counter_readings.between(db, "oak", "w1", 0, END_OF_TIME)]


@pytest.mark.parametrize("seed", range(3))
def test_repeats_order_restarts_wraps_resets_and_gaps(ward, seed):
    rng, reset, lost = random.Random(seed), 40, {20, 60, 61, 62}
    true = [rng.choice([0, 0, 3, 50]) for _ in range(90)]
    before = [*accumulate(true[:reset])]
    shift = 120 - before[-1]  # far from the top, where a reset looks like a wrap
    totals = [(each + shift) % 256 for each in before] + [n % 256 for n in accumulate(true[reset:])]
    messages = [
        reading(minute, [total], rng.randint(-2, 2), light=[minute])
        for minute, total in enumerate(totals)
        if minute not in lost
    ]
    messages += [*messages[::3], reading(70, totals[70:80], light=list(range(70, 80)))]
    rng.shuffle(messages)
    for first in range(0, len(messages), 15):
        ward.deliver(messages[first : first + 15])
        ward.restart()
    unknown = {0, *lost, *(minute + 1 for minute in lost)}
    expected = {n: count for n, count in enumerate(true) if n not in unknown} | {reset: None}
    assert counts(ward) == expected
    assert all(epoch.light == minute for minute, epoch in stored(ward).items())


def test_without_a_wrap_any_fall_is_a_reset_and_the_first_reading_stands(ward):
    ward.deliver([reading(0, [9.1, 9.3, 5000, 2, 7, None, 8, 8], counter={})])
    ward.deliver([reading(7, [100, 101], counter={})])
    assert counts(ward) == {1: 0.2, 2: 4990.7, 3: None, 4: 5, 5: None, 6: None, 7: 0, 8: 93}


def test_a_backlog_that_is_scored_in_parts_loses_nothing_between_them(ward):
    ward.deliver([reading(-3000, [n * 7 % 256 for n in range(4000)])])
    assert list(counts(ward).values()) == [7] * 3999


def test_old_readings_go_but_the_latest_waits_for_its_successor(ward):
    ward.deliver([reading(0, [1, 2, 3])])
    ward.uptime += 7 * 3600
    ward.deliver([reading(-9, [0])])
    assert kept(ward) == [0, 3]
    ward.deliver([reading(3, [9])])
    assert (kept(ward), counts(ward)[3]) == ([0, 9], 6)


def test_erasure_takes_the_readings_and_turns_no_total_into_a_count(ward):
    ward.enrol("ann", "w1", since=FIRST)
    ward.deliver([reading(0, [1, 2, 3])])
    with ward.context.write() as tx:
        retry_queue.add(tx.db, TOPIC, reading(1439, [4, 5, 6, 7]).payload)
        erase.begin(tx, subject_of(ward, "ann"))
        assert retry_queue.oldest(tx.db, TOPIC, 9) == {}
    ward.deliver([reading(0, [1, 2, 3])])
    assert kept(ward) == []
