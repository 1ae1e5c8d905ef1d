import random
from datetime import datetime

import pytest

from dashboards.ward import minute_cache
from dashboards.ward.board import Board
from sleepward.service import alert_desk, residents
from storage.alerts import list_alerts
from stream_scoring.daily.records import Finding
from tests.support.days import BERLIN, Days
from tests.support.journals import feed, home_in

NOON = int(datetime(2026, 1, 12, 12, tzinfo=BERLIN).timestamp())
HOUR = 3600


@pytest.fixture
def home(tmp_path):
    with home_in(tmp_path) as home:
        yield home


class Page:
    """Asks a board as an open page does, at a time of the test's choosing."""

    def __init__(self, home, history_seconds=3600):
        self.home, self.version, self.rows = home, "", {}
        self.board = Board(home.settings.zone_of, lambda: self.now, history_seconds)

    def poll(self, now):
        self.now = now
        answer = self.board.changes(self.home.journal, self.version, fresh=True)
        self.version = answer["version"]
        self.rows |= {row["id"]: row for row in answer["rows"]}
        return answer

    def row(self, now):
        self.poll(now)
        return self.rows["a"]


def test_the_most_urgent_come_first_and_then_rooms_in_order(home):
    rooms = {"ten": "10", "nine": "9", "gone": "1"} | dict.fromkeys(
        ("silent", "seen", "device", "rhythm", "live"), "20"
    )
    for name, room in rooms.items():
        subject = feed(home, name, NOON - (HOUR if name == "silent" else 60), [100])
        with home.change() as change:
            subject = residents.enrol(change, "home", name, residents.Details(room=room))
            if name == "gone":
                residents.discharge(change, subject)
            elif name in ("seen", "device", "rhythm", "live"):
                category = "live" if name == "seen" else name
                alert_desk.open_alert(change, "home", subject, Finding("k", category, NOON, "?"))
    with home.change() as change:
        alert_desk.act(change, list_alerts(change.db, "home", "seen")[0].id, "acknowledge")
        alert_desk.open_alert(change, "home", None, Finding("site", "device", NOON, "All silent"))
    answer = Page(home).poll(NOON)
    expected = ("live", "rhythm", "device", "seen", "silent", "nine", "ten")
    assert answer["order"] == [f"home/{name}" for name in expected]
    assert [alert["message"] for alert in answer["site_alerts"]] == ["All silent"]


def test_the_strip_tells_the_states_apart_and_marks_what_is_provisional(home):
    feed(home, "a", NOON - 24 * HOUR, [0] * 360)
    feed(home, "a", NOON - 18 * HOUR, [0] * 360, off_wrist=True)
    feed(home, "a", NOON - 12 * HOUR, [None] * 360 + [500] * 360)
    row = Page(home).row(NOON - 1)
    # Twelve letters to the hour. The chain of scorers looks 74 min ahead.
    assert row["strip"] == "s" * 72 + "o" * 72 + "-" * 72 + "u" * 57 + "U" * 15
    assert row["now"] == {"state": "up", "label": "Up", "detail": "since 06:00"}


def test_an_old_state_is_not_called_the_present_one(home):
    feed(home, "a", NOON - 3 * HOUR, [0] * 180)
    page = Page(home)
    assert page.row(NOON + 14 * 60)["now"]["label"] == "Asleep"
    assert page.row(NOON + 15 * 60)["now"]["label"] == "No recent data"
    assert page.row(NOON + 24 * HOUR)["now"]["detail"] == "since Mon 12 Jan, 12:00"


def test_last_night_stands_beside_the_usual(home):
    days = Days(7).nights(range(6)).asleep(6, 25, 31)
    feed(home, "a", int(days.time[0]), days.count.tolist())
    night = Page(home).row(days.at(7, 18))["night"]
    # Sadeh's window takes a few minutes off each night.
    assert night["slept"].startswith("5 h 5")
    assert night["usual"].startswith("usually 7 h 5")
    assert night["notes"][0].startswith("~01:0")


@pytest.mark.parametrize(("seconds", "phase"), [(60, 0), (60, 35), (30, 0), (120, 50)])
def test_a_board_that_follows_a_stream_equals_one_that_reads_it_all(home, seconds, phase):
    draw, page, start = random.Random(seconds), Page(home), NOON + phase
    chunks = [
        (start + 240 * n, [draw.choice((0, 0, 400 * (n // 12 % 2)))] * (240 // seconds))
        for n in range(60)
    ]
    chunks.insert(30, chunks.pop(22))  # a hole, filled late
    for number, (at, counts) in enumerate(chunks):
        feed(home, "a", at, counts, seconds)
        now = start + 240 * (number + 2)
        assert page.row(now) == Page(home).row(now)


def test_a_poll_reads_and_sends_only_what_changed(home, monkeypatch):
    for name in "abc":
        feed(home, name, NOON - 24 * HOUR, [200] * 1440)
    page, read_minutes, minutes_read = Page(home), minute_cache.read_minutes, []
    page.poll(NOON)

    def counting(db, subject, start, end):
        minutes_read.append((end - start) // 60)
        return read_minutes(db, subject, start, end)

    monkeypatch.setattr(minute_cache, "read_minutes", counting)
    assert page.poll(NOON + 2)["rows"] == minutes_read == []
    feed(home, "b", NOON, [None])
    assert [row["id"] for row in page.poll(NOON + 60)["rows"]] == ["b"]
    assert len(minutes_read) == 1
    assert minutes_read[0] < 90

    page.version = "from-before-a-restart"
    assert len(page.poll(NOON + 62)["rows"]) == 3


def test_a_board_short_of_time_shows_every_state_at_once_and_the_strips_in_turn(home):
    for name in "abc":
        feed(home, name, NOON - HOUR, [200] * 60)
    page = Page(home, history_seconds=0)
    for loading in (2, 1, 0):
        page.poll(NOON)
        assert [row["now"]["label"] for row in page.rows.values()] == ["Up"] * 3
        assert sum(row["loading"] for row in page.rows.values()) == loading


@pytest.mark.parametrize(
    ("day", "hours_back"),
    [((2026, 3, 29), [18, 12, 7, 1]), ((2026, 10, 25), [20, 14, 7, 1])],
)
def test_the_strips_hours_follow_the_clock_when_it_changes(home, day, hours_back):
    feed(home, "a", NOON, [0])
    one_pm = int(datetime(*day, 13, tzinfo=BERLIN).timestamp())
    hours = Page(home).poll(one_pm - 1)["sites"]["home"]["hours"]
    found = {text: round(24 * (1 - at), 6) for at, text in hours if at > 0.1}
    assert found == dict(zip(("18:00", "00:00", "06:00", "12:00"), hours_back, strict=True))
