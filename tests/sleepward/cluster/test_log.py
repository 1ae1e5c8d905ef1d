"""The replicated journal and the lease, in this process, against real nodes."""

import asyncio
import os
import signal
import sqlite3
import threading
import zlib
from contextlib import aclosing, closing
from itertools import count

import pytest

from sleepward.cluster.nodes import names
from sleepward.cluster.nodes.connection import ClusterError, connect
from sleepward.cluster.nodes.lease import Lease, LeaseLostError
from sleepward.cluster.replication import snapshots
from sleepward.cluster.replication.journals import OwnedJournal, SharedJournal, replace
from sleepward.cluster.replication.local_copy import LocalCopy
from sleepward.cluster.replication.log import FencingRecord, Log, Snapshot
from storage import outbox
from storage.journal import (
    JournalUnavailableError,
    add_to_counters,
    get_meta,
    read_counters,
    set_meta,
)
from storage.migrations import MIGRATIONS
from storage.replication import copies
from stream_scoring.errors import InputError
from tests.support.cluster import eventually
from tests.support.streams import START, simulated_epochs
from tests.support.wards import Ward

PARTITIONS, LEASE_SECONDS = 14, 3
_unused = count()


@pytest.fixture
def partition():
    return next(_unused)


@pytest.fixture
def new_copy(nodes, partition, tmp_path):
    numbers = count()
    return lambda name=partition: LocalCopy(Log(nodes, name), tmp_path / f"copy{next(numbers)}")


def own(copy):
    """Under a lease that never runs out, so that only the log can fence it."""
    return eventually(lambda: OwnedJournal(copy, lambda: None, lambda: None))


def put(journal, key, value):
    with journal.write() as db:
        set_meta(db, key, value)


def get(journal, key):
    with journal.read() as db:
        return get_meta(db, key)


def dump(copy):
    eventually(copy.catch_up_fully)
    with closing(sqlite3.connect(copy.path)) as db:
        tables = db.execute("SELECT name FROM sqlite_schema WHERE type = 'table'").fetchall()
        rows = {name: db.execute(f"SELECT * FROM {name}").fetchall() for (name,) in tables}
    return rows | {"sqlite_sequence": sorted(rows["sqlite_sequence"])}


def test_copies_equal_the_owners_journal_through_snapshots(new_copy):
    mine, follower, laggard = new_copy(), new_copy(), new_copy()
    journal = own(mine)
    ward = Ward(journal, influx="http://127.0.0.1:9")
    epochs = simulated_epochs(2 * 1440)
    ward.now = epochs[-1].time
    ward.enrol("ada", "w1", since=START, display_name="Ada")
    eventually(laggard.catch_up_fully)
    for hour in range(48):
        ward.send("w1", epochs[hour * 60 : hour * 60 + 60])
        if hour % 12 == 5:
            with journal.write() as db:
                outbox.remove(db, outbox.due_entries(db, "influx", 2**40, 7))
            eventually(lambda: journal.trim_log(1000) or True)
            eventually(follower.catch_up_fully)
    ward.enrol("bea", "w1", since=START + 86_400)
    with pytest.raises(ZeroDivisionError), journal.write() as db:
        db.execute("DELETE FROM epoch_blocks") and 1 / 0
    with journal.write() as db:  # larger than any one message, and a key that changes
        outbox.enqueue(db, "large", os.urandom(3 * 2**20))
        db.execute("UPDATE devices SET id = 'w2'")

    expected = dump(mine)
    assert expected["epoch_blocks"]
    assert len(ward.rows("ada") + ward.rows("bea")) == len(epochs)
    assert mine.log.state().first_seq > laggard.position().sequence + 1
    for copy in (follower, laggard, new_copy()):
        assert dump(copy) == expected


def test_an_owner_that_has_a_successor_writes_and_reads_nothing(new_copy):
    old = own(old_copy := new_copy())
    put(old, "note", "old")
    new = own(new_copy())
    assert get(new, "note") == "old"
    with pytest.raises(LeaseLostError):
        put(old, "note", "stale")
    with pytest.raises(LeaseLostError):
        get(old, "note")
    put(new, "other", 1)

    again = own(old_copy)
    assert (get(again, "note"), get(again, "other")) == ("old", 1)
    with pytest.raises(LeaseLostError):
        new.confirm()


def test_a_write_whose_answer_is_lost_counts_once(new_copy, nodes, monkeypatch):
    journal, request, lost = own(new_copy()), nodes.jetstream.publish, []

    async def lose_one_answer(subject, *rest, **options):
        answer = await request(subject, *rest, **options)
        if subject.endswith(".changes") and not lost:
            lost.append(answer)
            raise ClusterError("no answer")
        return answer

    monkeypatch.setattr(nodes.jetstream, "publish", lose_one_answer)
    for _ in range(2):
        with journal.write() as db:
            add_to_counters(db, {"n": 1})
    assert lost
    assert dump(new_copy())["counters"] == [("n", 2)]


def test_half_an_entry_is_passed_over(new_copy):
    journal, parts = own(copy := new_copy()), count()

    def die_after_one_part():
        if next(parts):
            raise LeaseLostError

    with pytest.raises(LeaseLostError):
        copy.log.append(copy.position().sequence, "changes", bytes(2**20), die_after_one_part)
    with pytest.raises(LeaseLostError):
        put(journal, "note", "stale")
    put(own(new_copy()), "note", "new")
    assert ("note", "new") in dump(new_copy())["meta"]


def test_idle_ticks_write_nothing_but_the_clocks_go_with_the_next_change(new_copy, monkeypatch):
    monkeypatch.setattr("sleepward.cluster.replication.journals._CLOCK_SECONDS", 3600)
    ward = Ward(own(copy := new_copy()))
    ward.context.clock.run(listening=True)
    before = copy.log.state().last_seq
    for _ in range(3):
        ward.wait(1)
    assert copy.log.state().last_seq == before
    put(ward.journal, "note", 1)
    assert get(own(new_copy()), "listening") == 180


@pytest.mark.parametrize("harm", ["damaged", "another cluster's"])
def test_a_bad_copy_is_replaced(new_copy, harm):
    copy = new_copy()
    with own(copy) as journal:
        put(journal, "note", "true")
    copy.close()
    if harm == "damaged":
        copy.path.write_bytes(os.urandom(10_000))
    else:
        with closing(sqlite3.connect(copy.path)) as db, db:
            db.execute("UPDATE cluster_position SET id = 'other'")
            set_meta(db, "note", "false")
    assert get(own(copy), "note") == "true"


def test_a_format_1_snapshot_opens_and_a_replacement_leaves_no_chunk_of_either_form(
    new_copy, nodes, partition, tmp_path
):
    jetstream, path = nodes.jetstream, tmp_path / "saved"
    with own(copy := new_copy()) as journal:
        put(journal, "note", secret := os.urandom(2**20))
    copies.save_as(copy.path, path)
    log, position, packed = copy.log, copy.position(), zlib.compress(path.read_bytes())
    old_subject = f"cluster.v1.snapshot.{partition}.0123456789abcdef"
    first, _ = (
        nodes.wait(jetstream.publish(old_subject, chunk)).seq
        for chunk in (packed[: 2**19], packed[2**19 :])
    )
    old = Snapshot("0123456789abcdef", first, len(packed), len(MIGRATIONS), position)
    last = log.append(position.sequence, "mark", FencingRecord("", old).encode())
    log.trim(position.sequence)
    assert ("note", secret) in dump(new_copy())["meta"]

    bucket = f"SLEEPWARD_SNAPSHOTS_{partition}"
    nodes.wait(jetstream.publish(f"$O.{bucket}.C.unfinished", secret[:100]))
    replace(log, last.sequence, "", path, lambda: None)

    def subjects(stream, wanted):
        return list(nodes.wait(jetstream.stream_info(stream, wanted)).state.subjects or ())

    assert subjects("SLEEPWARD_SNAPSHOTS", old_subject) == []
    new = log.last_record().snapshot
    stored = nodes.wait(nodes.wait(jetstream.object_store(bucket)).get(new.id))
    info = stored.info
    assert zlib.decompress(stored.data) == path.read_bytes()
    assert subjects(f"OBJ_{bucket}", "$O.*.C.*") == [f"$O.{bucket}.C.{info.nuid}"]
    assert len(subjects(f"OBJ_{bucket}", "$O.*.M.*")) == 1
    assert ("note", secret) in dump(new_copy())["meta"]

    # As if it were replaced during a download, for which the store's `get` would wait for ever.
    nodes.wait(jetstream.purge_stream(f"OBJ_{bucket}", subject="$O.*.C.*"))
    with pytest.raises(ClusterError, match="not all there"):
        snapshots.download(log, new, path)


def test_a_journal_is_migrated_once_and_an_older_worker_then_refuses_it(new_copy, monkeypatch):
    follower = new_copy()
    put(own(new_copy()), "note", "kept")
    eventually(follower.catch_up_fully)
    with monkeypatch.context() as patch:
        newer = (*MIGRATIONS, "CREATE TABLE added (n INTEGER PRIMARY KEY)")
        for module in (
            "storage.journal",
            "sleepward.cluster.replication.journals",
            LocalCopy.__module__,
        ):
            patch.setattr(f"{module}.MIGRATIONS", newer)
        with own(new_copy()).write() as db:
            db.execute("INSERT INTO added VALUES (7)")
        rows = dump(follower)
    assert rows["added"] == [(7,)]
    assert ("note", "kept") in rows["meta"]
    with pytest.raises(InputError, match="upgrade this worker"):
        new_copy().catch_up()


def test_workers_that_write_accounts_at_once_lose_nothing(new_copy, monkeypatch):
    monkeypatch.setattr("sleepward.cluster.replication.journals._CLAIM_SECONDS", 60)
    journals = [eventually(lambda: SharedJournal(new_copy(names.SHARED))) for _ in range(3)]

    def count_up(journal):
        for _ in range(5):
            with journal.write() as db:
                add_to_counters(db, {"n": 1})

    threads = [threading.Thread(target=count_up, args=[journal]) for journal in journals]
    for step in (threading.Thread.start, threading.Thread.join):
        for thread in threads:
            step(thread)
    journals[0].refresh()
    with journals[0].read() as db:
        assert read_counters(db) == {"n": 15}


def test_a_lapsed_lease_goes_to_another_with_its_messages_in_order(nodes, partition):
    site = next(f"s{n}" for n in count() if names.partition_of(f"s{n}", PARTITIONS) == partition)
    subject = f"{names.messages_prefix(partition)}{site}.w1.epochs"
    first, second, stored = Lease(nodes, partition), Lease(nodes, partition), []

    async def die(batches):
        async with aclosing(batches):
            await anext(batches)
            raise RuntimeError

    async def store(batches):
        async for deliveries, acknowledge, _ in batches:
            stored.extend(delivery[:2] for delivery in deliveries)
            await acknowledge(())

    nodes.wait(nodes.jetstream.publish(subject, b"older"))
    eventually(lambda: nodes.wait(first.take()))
    with pytest.raises((RuntimeError, LeaseLostError)):
        nodes.wait(die(first.consume(lambda: False)))
    nodes.wait(nodes.jetstream.publish(subject, b"newer"))

    eventually(lambda: nodes.wait(second.take()))
    with pytest.raises(LeaseLostError):
        first.check()
    with pytest.raises(LeaseLostError):
        nodes.wait(first.keep())
    while len(set(stored)) < 2:
        try:
            nodes.wait(store(second.consume(lambda: len(set(stored)) == 2)))
        except LeaseLostError:  # nothing renews it here
            eventually(lambda: nodes.wait(second.take()))
    assert list(dict.fromkeys(stored)) == [
        (f"sleepward/{site}/w1/epochs", body) for body in (b"older", b"newer")
    ]


def test_sites_go_to_the_partition_that_a_node_chooses(nodes):
    sites = ["oak", "Oak", "a", "St_Mary-2", "x" * 64, *map(str, range(30))]

    async def mapped():
        heard = await nodes.client.subscribe("partition.*.*.probe.*")
        for site in sites:
            await nodes.publish(f"sleepward.{site}.probe.raw")
        return [int((await heard.next_msg(60)).subject.split(".")[1]) for _ in sites]

    assert nodes.wait(mapped()) == [names.partition_of(site, PARTITIONS) for site in sites]


async def test_a_client_leaves_a_frozen_node_without_waiting_for_it_to_close_tls(cluster):
    """This holds our override of nats-py's private `_attempt_reconnect`."""
    async with connect(cluster.settings()) as nodes:
        host = nodes.client.connected_url.hostname
        (frozen,) = (node.process for node in cluster.nodes if node.host == host)
        frozen.send_signal(signal.SIGSTOP)
        try:
            await nodes.client.force_reconnect()
            with pytest.raises(JournalUnavailableError, match="no connection") as raised:
                await nodes.publish("anything")
            assert not isinstance(raised.value, sqlite3.Error)
            async with asyncio.timeout(25):  # asyncio waits 30 s for TLS to close
                while not nodes.client.is_connected:  # noqa: ASYNC110
                    await asyncio.sleep(0.05)
        finally:
            frozen.send_signal(signal.SIGCONT)
