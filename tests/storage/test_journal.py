import sqlite3
import stat

import numpy as np
import pytest

from storage import outbox
from storage.journal import FILE_NAME, Journal, get_meta, set_meta, sole_service
from storage.tables import dead_letters
from storage.tables.epoch_changes import add_repeats, add_states
from storage.tables.epochs import MinuteReader, read_epochs, read_minutes
from stream_scoring.engine.advance import advance
from stream_scoring.engine.batching import Scoring
from stream_scoring.engine.stream import Stream, Timing
from stream_scoring.epochs import Epoch, State
from stream_scoring.errors import InputError
from tests.support.streams import START, epochs_of, simulated_epochs


@pytest.fixture
def journal(tmp_path):
    with Journal(tmp_path / "data", create=True) as journal:
        yield journal


def store(db, epochs):
    stream = Stream(Scoring("sadeh", "sadeh"))
    add_states(db, 1, advance({stream: epochs}, 0, Timing(), close=True)[stream])


def test_it_is_versioned_and_private(journal):
    with journal.read() as db:
        assert db.execute("PRAGMA user_version").fetchone() == (2,)
    assert stat.S_IMODE(journal.path.stat().st_mode) == 0o600
    assert stat.S_IMODE(journal.path.parent.stat().st_mode) == 0o700


def test_the_outbox_commits_with_its_cause_or_not_at_all(journal):
    def fail():
        with journal.write() as db:
            set_meta(db, "cause", 1)
            outbox.enqueue(db, "channel", "effect")
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        fail()
    with journal.read() as db:
        assert (get_meta(db, "cause"), outbox.backlog(db)) == (None, {})


def test_a_postponed_entry_does_not_block_its_channel(journal):
    with journal.write() as db:
        outbox.enqueue(db, "a", "later", not_before=100)
        outbox.enqueue(db, "a", "now")
        outbox.enqueue(db, "b", "other")
        assert [entry.payload for entry in outbox.due_entries(db, "a", 99, 5)] == ["now"]
        assert [entry.payload for entry in outbox.due_entries(db, "a", 100, 5)] == ["later", "now"]


@pytest.mark.parametrize(
    ("sql", "message"),
    [
        ("PRAGMA user_version = 99", "format 99, which needs a newer Sleepward"),
        ("PRAGMA application_id = 7", "not a Sleepward journal"),
    ],
)
def test_a_newer_or_foreign_database_is_refused(journal, sql, message):
    sqlite3.connect(journal.path).execute(sql).connection.close()
    with pytest.raises(InputError, match=message):
        Journal(journal.path.parent)


def test_a_missing_or_damaged_journal_is_named(tmp_path):
    with pytest.raises(InputError, match="holds no journal"):
        Journal(tmp_path)
    (tmp_path / FILE_NAME).write_bytes(b"not a database" * 100)
    with pytest.raises(InputError, match="cannot open"):
        Journal(tmp_path)


def test_one_folder_has_one_service(tmp_path):
    with sole_service(tmp_path), pytest.raises(InputError, match="another service"):
        sole_service(tmp_path).__enter__()


def test_dead_letters_are_bounded(journal):
    with journal.write() as db:
        for number in range(1005):
            dead_letters.add_dead_letter(db, number, "topic", "reason", b"x")
        dead_letters.add_dead_letter(db, 0, "topic", "large", b"x" * 2**20)
        letters = dead_letters.read_dead_letters(db, 5000)
    assert (len(letters), letters[0].received_at) == (1000, 6)
    assert (letters[-1].size, len(letters[-1].payload)) == (2**20, 65_536)


def test_a_late_flag_and_a_late_length_are_kept_for_a_rescore(journal):
    flag, halves = Epoch(START, 60, None, True), epochs_of([4, 6], start=START + 60, seconds=30)
    with journal.write() as db:
        store(db, epochs_of([None, None]))
        kinds = add_repeats(db, 1, [flag, flag, *halves])
        assert kinds == ["late", "duplicate", "late", "late"]
        assert read_epochs(db, 1, 0) == [flag, *halves]


def test_repeats_are_told_apart(journal):
    with journal.write() as db:
        store(db, epochs_of([5, None, 7]))
        repeats = [
            (Epoch(START + 2, 60, 5), "duplicate"),
            (Epoch(START, 60, None), "duplicate"),
            (Epoch(START, 60, 6), "clashing"),
            (Epoch(START + 30, 30, 5), "clashing"),
            (Epoch(START + 58, 60, 9), "late"),
            (Epoch(START + 60, 60, 9), "duplicate"),
            (Epoch(START + 60, 60, 10), "clashing"),
            (Epoch(START - 60, 60, 3), "late"),
        ]
        assert add_repeats(db, 1, [epoch for epoch, _ in repeats]) == [kind for _, kind in repeats]
        assert read_epochs(db, 1, 0) == epochs_of([3, 5, 9, 7], start=START - 60)
        minutes = read_minutes(db, 1, START - 60, START + 180)
    assert (minutes.sleep == State.MISSING).tolist() == [True, False, True, False]
    np.testing.assert_array_equal(minutes.count, [np.nan, 5, np.nan, 7])


@pytest.mark.parametrize(
    ("seconds", "counts", "expected"),
    [(30, [1, 2, 4, None], [3, 8]), (120, [10], [5, 5]), (60, [None, 6], [np.nan, 6])],
)
def test_counts_are_given_per_minute(journal, seconds, counts, expected):
    with journal.write() as db:
        store(db, epochs_of(counts, seconds))
        np.testing.assert_array_equal(read_minutes(db, 1, START, START + 120).count, expected)


def test_remembered_minutes_equal_a_fresh_read(journal):
    with journal.write() as db:
        store(db, simulated_epochs(900, 120, start=START + 47))
        reader = MinuteReader(db, 1)
        for first, last in [
            (100, 200),
            (151, 301),
            (51, 400),
            (60, 70),
            (800, 1000),
            (5, 5),
            (-9, 9),
            (0, 9000),
            (8000, 20_000),
            (100, 200),
        ]:
            span = START + first * 60, START + last * 60
            np.testing.assert_equal(vars(reader(*span)), vars(read_minutes(db, 1, *span)))
