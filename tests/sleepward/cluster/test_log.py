"""The replicated journal and the lease, in this process, against real nodes."""

import asyncio
import os
import sqlite3
import threading
from contextlib import AsyncExitStack, closing
from itertools import count

import pytest

from sleepward.cluster import merging, names, streams
from sleepward.cluster.boards import MergedBoard
from sleepward.cluster.bus import ClusterError, connect
from sleepward.cluster.journals import OwnedJournal, SharedJournal
from sleepward.cluster.lease import Lease, LostError
from sleepward.cluster.local_copy import LocalCopy
from sleepward.cluster.log import Log
from sleepward.cluster.roster import plan
from storage import outbox
from storage.journal import Journal, add_to_counters, get_meta, read_counters, set_meta
from storage.migrations import MIGRATIONS
from stream_scoring.errors import InputError
from tests.support.cluster import Cluster, eventually
from tests.support.streams import START, simulated_epochs
from tests.support.wards import Ward

PARTITIONS = 12
_unused = count()


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("log") / "c", partitions=PARTITIONS) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def bus(cluster):
    """Its event loop runs in a thread, as it does beside a worker's journals."""
    loop, stack = asyncio.new_event_loop(), AsyncExitStack()
    threading.Thread(target=loop.run_forever, daemon=True).start()
    opening = stack.enter_async_context(connect(cluster.settings(), patient=True))
    bus = asyncio.run_coroutine_threadsafe(opening, loop).result()
    eventually(lambda: bus.wait(streams.set_up(bus, 3)))
    yield bus
    bus.wait(stack.aclose())
    loop.call_soon_threadsafe(loop.stop)


@pytest.fixture
def partition():
    return next(_unused)


@pytest.fixture
def new_copy(bus, partition, tmp_path):
    numbers = count()
    return lambda name=partition: LocalCopy(Log(bus, name), tmp_path / f"copy{next(numbers)}")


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
            eventually(lambda: journal.shorten_log(1000) or True)
            eventually(follower.catch_up_fully)
    ward.enrol("bea", "w1", since=START + 86_400)
    with pytest.raises(ZeroDivisionError), journal.write() as db:
        db.execute("DELETE FROM epochs") and 1 / 0
    with journal.write() as db:  # larger than any one message, and a key that changes
        outbox.enqueue(db, "large", os.urandom(3 * 2**20))
        db.execute("UPDATE devices SET id = 'w2'")

    expected = dump(mine)
    assert len(expected["epochs"]) == len(epochs)
    assert mine.log.state()["first_seq"] > laggard.position().sequence + 1
    for copy in (follower, laggard, new_copy()):
        assert dump(copy) == expected


def test_an_owner_that_has_a_successor_writes_and_reads_nothing(new_copy):
    old = own(old_copy := new_copy())
    put(old, "note", "old")
    new = own(new_copy())
    assert get(new, "note") == "old"
    with pytest.raises(LostError):
        put(old, "note", "stale")
    with pytest.raises(LostError):
        get(old, "note")
    put(new, "other", 1)

    again = own(old_copy)
    assert (get(again, "note"), get(again, "other")) == ("old", 1)
    with pytest.raises(LostError):
        new.confirm()


def test_a_write_whose_answer_is_lost_counts_once(new_copy, bus, monkeypatch):
    journal, request, lost = own(new_copy()), bus.request, []

    async def lose_one_answer(subject, *rest):
        answer = await request(subject, *rest)
        if subject.endswith(".changes") and not lost:
            lost.append(answer)
            raise ClusterError("no answer")
        return answer

    monkeypatch.setattr(bus, "request", lose_one_answer)
    for _ in range(2):
        with journal.write() as db:
            add_to_counters(db, {"n": 1})
    assert lost
    assert dump(new_copy())["counters"] == [("n", 2)]


def test_half_an_entry_is_passed_over(new_copy):
    journal, parts = own(copy := new_copy()), count()

    def die_after_one_part():
        if next(parts):
            raise LostError

    with pytest.raises(LostError):
        copy.log.append(copy.position().sequence, "changes", bytes(2**20), die_after_one_part)
    with pytest.raises(LostError):
        put(journal, "note", "stale")
    put(own(new_copy()), "note", "new")
    assert ("note", "new") in dump(new_copy())["meta"]


def test_idle_ticks_write_nothing_but_the_clocks_go_with_the_next_change(new_copy, monkeypatch):
    monkeypatch.setattr("sleepward.cluster.journals._CLOCK_SECONDS", 3600)
    ward = Ward(own(copy := new_copy()))
    ward.context.clock.run(listening=True)
    before = copy.log.state()["last_seq"]
    for _ in range(3):
        ward.wait(1)
    assert copy.log.state()["last_seq"] == before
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


def test_a_journal_is_migrated_once_and_an_older_worker_then_refuses_it(new_copy, monkeypatch):
    follower = new_copy()
    put(own(new_copy()), "note", "kept")
    eventually(follower.catch_up_fully)
    with monkeypatch.context() as patch:
        newer = (*MIGRATIONS, "CREATE TABLE added (n INTEGER PRIMARY KEY)")
        for module in ("storage.journal", "sleepward.cluster.journals", LocalCopy.__module__):
            patch.setattr(f"{module}.MIGRATIONS", newer)
        with own(new_copy()).write() as db:
            db.execute("INSERT INTO added VALUES (7)")
        rows = dump(follower)
    assert rows["added"] == [(7,)]
    assert ("note", "kept") in rows["meta"]
    with pytest.raises(InputError, match="upgrade this worker"):
        new_copy().catch_up()


def test_workers_that_write_accounts_at_once_lose_nothing(new_copy, monkeypatch):
    monkeypatch.setattr("sleepward.cluster.journals._TURN_SECONDS", 60)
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


def test_a_lapsed_lease_goes_to_another_with_its_messages_in_order(bus, partition):
    site = next(f"s{n}" for n in count() if names.partition_of(f"s{n}", PARTITIONS) == partition)
    subject = f"{names.messages_prefix(partition)}{site}.w1.epochs"
    first, second, stored = Lease(bus, partition), Lease(bus, partition), []

    async def die(deliveries):
        raise RuntimeError

    async def store(deliveries):
        stored.extend(delivery[:2] for delivery in deliveries)

    bus.wait(bus.request(subject, b"older"))
    eventually(lambda: bus.wait(first.take()))
    with pytest.raises((RuntimeError, LostError)):
        bus.wait(first.consume(die, lambda: False))
    bus.wait(bus.request(subject, b"newer"))

    eventually(lambda: bus.wait(second.take()))
    with pytest.raises(LostError):
        first.check()
    with pytest.raises(LostError):
        bus.wait(first.keep())
    while len(set(stored)) < 2:
        try:
            bus.wait(second.consume(store, lambda: len(set(stored)) == 2))
        except LostError:  # nothing renews it here
            eventually(lambda: bus.wait(second.take()))
    assert list(dict.fromkeys(stored)) == [
        (f"sleepward/{site}/w1/epochs", body) for body in (b"older", b"newer")
    ]


def test_sites_go_to_the_partition_that_a_node_chooses(bus):
    sites = ["oak", "Oak", "a", "St_Mary-2", "x" * 64, *map(str, range(30))]

    async def mapped():
        heard = await bus.client.subscribe("partition.*.*.probe.*")
        for site in sites:
            await bus.publish(f"sleepward.{site}.probe.raw")
        return [int((await heard.next_msg(60)).subject.split(".")[1]) for _ in sites]

    assert bus.wait(mapped()) == [names.partition_of(site, PARTITIONS) for site in sites]


@pytest.mark.parametrize(("workers", "partitions"), [(1, 4), (3, 4), (5, 4), (7, 64), (4, 16)])
def test_partitions_spread_evenly_and_each_has_a_standby(workers, partitions):
    everyone = tuple(f"worker{number}" for number in range(workers))
    places = plan(everyone, partitions)
    loads = [sum(place.owner == worker for place in places) for worker in everyone]
    assert sum(loads) == partitions
    assert max(loads) - min(loads) <= 1
    assert all((place.owner != place.standby) == (workers > 1) for place in places)


def test_moving_in_knows_every_table(tmp_path):
    with Journal(tmp_path, create=True) as journal, journal.read() as db:
        query = "SELECT name FROM sqlite_schema WHERE type = 'table' AND name NOT LIKE 'sqlite%'"
        tables = [name for (name,) in db.execute(query)]
    groups = (
        "BY_SUBJECT",
        "BY_SITE",
        "BY_TOPIC",
        "MUST_BE_FINISHED",
        "ON_THEIR_OWN",
        "LEFT_BEHIND",
    )
    assert sorted(table for group in groups for table in getattr(merging, group)) == sorted(tables)


def board_of(site, residents, alerting=()):
    rows = [
        {
            "key": f"{site}/r{n}",
            "site": site,
            "id": f"r{n}",
            "room": None,
            "name": f"Zoë {site}{n}",
            "device": {"id": None},
            "now": {"state": "sleep"},
            "group": "attention" if n in alerting else "others",
            "alerts": [{"state": "open", "category": "device"}] * (n in alerting),
        }
        for n in sorted(range(residents), key=lambda n: n not in alerting)
    ]
    heading = {"sites": {site: {}}, "site_choices": [site], "site_alerts": [], "rejected": 1}
    heading |= {"version": "v", "total": None, "hides_alerts": False}
    return heading | {"rows": rows, "order": [row["key"] for row in rows]}


def test_a_merged_board_that_is_full_keeps_alerts_and_those_searched_for():
    for search, expected in (("", 1000), ("zoe YEW799", 2)):
        board = MergedBoard(search)
        board.update({0: board_of("yew", 800, alerting=[700]), 1: board_of("elm", 800)})
        shown = board.changes("")
        assert (len(shown["order"]), shown["order"][0]) == (expected, "yew/r700")
        assert (shown["total"], shown["rejected"], shown["hides_alerts"]) == (1600, 2, False)
    assert shown["order"][1] == "yew/r799"


def test_a_merged_board_shows_no_old_state_for_a_partition_that_is_away():
    board = MergedBoard("")
    board.update({0: board_of("yew", 1), 1: board_of("elm", 1)})
    version = board.changes("")["version"]
    board.update({0: None, 1: board_of("elm", 1)})
    shown = board.changes(version)
    assert shown["order"] == ["yew/r0", "elm/r0"]
    assert [(row["key"], row["now"]["label"]) for row in shown["rows"]] == [
        ("yew/r0", "Not available")
    ]
