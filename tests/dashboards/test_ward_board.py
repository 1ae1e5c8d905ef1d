import random
from datetime import datetime

import pytest

from dashboards.ward import boards, minute_cache, selection
from dashboards.ward.board import Board
from dashboards.ward.selection import Selection
from sleepward.alerts import lifecycle
from sleepward.residents import enrolment
from storage.tables.alerts import list_alerts
from stream_scoring.daily.records import Finding
from tests.support.days import BERLIN, Days
from tests.support.journals import feed, home_in

NOON = int(datetime(2026, 1, 12, 12, tzinfo=BERLIN).timestamp())
HOUR = 3600


@pytest.fixture
def context(tmp_path):
    with home_in(tmp_path) as context:
        yield context


class Page:
    """Asks a board as an open page does, at a time of the test's choosing."""

    def __init__(self, context, history_seconds=3600):
        self.context, self.version, self.rows = context, "", {}
        self.board = Board(context.settings.zone_of, lambda: self.now, history_seconds)

    def poll(self, now):
        self.now = now
        answer = self.board.changes(self.context.journal, self.version, fresh=True)
        self.version = answer["version"]
        self.rows |= {row["id"]: row for row in answer["rows"]}
        return answer

    def row(self, now):
        self.poll(now)
        return self.rows["a"]


def test_the_most_urgent_come_first_and_then_rooms_in_order(context):
    rooms = {"ten": "10", "nine": "9", "gone": "1"} | dict.fromkeys(
        ("silent", "seen", "device", "rhythm", "live"), "20"
    )
    for name, room in rooms.items():
        subject = feed(context, name, NOON - (HOUR if name == "silent" else 60), [100])
        with context.write() as tx:
            subject = enrolment.enrol(tx, "home", name, enrolment.Details(room=room))
            if name == "gone":
                enrolment.discharge(tx, subject)
            elif name in ("seen", "device", "rhythm", "live"):
                category = "live" if name == "seen" else name
                lifecycle.open_alert(tx, "home", subject, Finding("k", category, NOON, "?"))
    with context.write() as tx:
        lifecycle.act(tx, list_alerts(tx.db, "home", "seen")[0].id, "acknowledge")
        lifecycle.open_alert(tx, "home", None, Finding("site", "device", NOON, "All silent"))
    answer = Page(context).poll(NOON)
    expected = ("live", "rhythm", "device", "seen", "silent", "nine", "ten")
    assert answer["order"] == [f"home/{name}" for name in expected]
    assert [alert["message"] for alert in answer["site_alerts"]] == ["All silent"]


def test_the_strip_tells_the_states_apart_and_marks_what_is_provisional(context):
    feed(context, "a", NOON - 24 * HOUR, [0] * 360)
    feed(context, "a", NOON - 18 * HOUR, [0] * 360, off_wrist=True)
    feed(context, "a", NOON - 12 * HOUR, [None] * 360 + [500] * 360)
    row = Page(context).row(NOON - 1)
    # Twelve letters to the hour. The chain of scorers looks 74 min ahead.
    assert row["strip"] == "s" * 72 + "o" * 72 + "-" * 72 + "u" * 57 + "U" * 15
    assert row["now"] == {"state": "up", "label": "Up", "detail": "since 06:00"}


def test_an_old_state_is_not_called_the_present_one(context):
    feed(context, "a", NOON - 3 * HOUR, [0] * 180)
    page = Page(context)
    assert page.row(NOON + 14 * 60)["now"]["label"] == "Asleep"
    assert page.row(NOON + 15 * 60)["now"]["label"] == "No recent data"
    assert page.row(NOON + 24 * HOUR)["now"]["detail"] == "since Mon 12 Jan, 12:00"


def test_last_night_stands_beside_the_usual(context):
    days = Days(7).nights(range(6)).asleep(6, 25, 31)
    feed(context, "a", int(days.time[0]), days.count.tolist())
    night = Page(context).row(days.at(7, 18))["night"]
    # Sadeh's window takes a few minutes off each night.
    assert night["slept"].startswith("5 h 5")
    assert night["usual"].startswith("usually 7 h 5")
    assert night["notes"][0].startswith("~01:0")


@pytest.mark.parametrize(("seconds", "phase"), [(60, 0), (60, 35), (30, 0), (120, 50)])
def test_a_board_that_follows_a_stream_equals_one_that_reads_it_all(context, seconds, phase):
    draw, page, start = random.Random(seconds), Page(context), NOON + phase
    chunks = [
        (start + 240 * n, [draw.choice((0, 0, 400 * (n // 12 % 2)))] * (240 // seconds))
        for n in range(60)
    ]
    chunks.insert(30, chunks.pop(22))  # a hole, filled late
    for number, (at, counts) in enumerate(chunks):
        feed(context, "a", at, counts, seconds)
        now = start + 240 * (number + 2)
        assert page.row(now) == Page(context).row(now)


def test_a_poll_reads_and_sends_only_what_changed(context, monkeypatch):
    for name in "abc":
        feed(context, name, NOON - 24 * HOUR, [200] * 1440)
    page, read_minutes, minutes_read = Page(context), minute_cache.read_minutes, []
    page.poll(NOON)

    def counting(db, subject, start, end):
        minutes_read.append((end - start) // 60)
        return read_minutes(db, subject, start, end)

    monkeypatch.setattr(minute_cache, "read_minutes", counting)
    assert page.poll(NOON + 2)["rows"] == minutes_read == []
    feed(context, "b", NOON, [None])
    assert [row["id"] for row in page.poll(NOON + 60)["rows"]] == ["b"]
    assert len(minutes_read) == 1
    assert minutes_read[0] < 90

    page.version = "from-before-a-restart"
    assert len(page.poll(NOON + 62)["rows"]) == 3


def test_a_board_short_of_time_shows_every_state_at_once_and_the_strips_later(context):
    for name in "abc":
        feed(context, name, NOON - HOUR, [200] * 60)
    page = Page(context, history_seconds=0)
    for loading in (2, 1, 0):
        page.poll(NOON)
        assert [row["now"]["label"] for row in page.rows.values()] == ["Up"] * 3
        assert sum(row["loading"] for row in page.rows.values()) == loading


@pytest.mark.parametrize(
    ("day", "hours_back"),
    [((2026, 3, 29), [18, 12, 7, 1]), ((2026, 10, 25), [20, 14, 7, 1])],
)
def test_the_strips_hours_follow_the_clock_when_it_changes(context, day, hours_back):
    feed(context, "a", NOON, [0])
    one_pm = int(datetime(*day, 13, tzinfo=BERLIN).timestamp())
    hours = Page(context).poll(one_pm - 1)["sites"]["home"]["hours"]
    found = {text: round(24 * (1 - at), 6) for at, text in hours if at > 0.1}
    assert found == dict(zip(("18:00", "00:00", "06:00", "12:00"), hours_back, strict=True))


@pytest.fixture
def crowded(context, monkeypatch):
    """Ten residents at oak and two at elm, for boards that hold four."""
    monkeypatch.setattr(selection, "MAX_ROWS", 4)
    shared = boards.Boards(context.settings.zone_of)
    with context.write() as tx:
        for site, number in [*(("oak", n) for n in range(10)), ("elm", 0), ("elm", 1)]:
            details = enrolment.Details(
                display_name="Zoë Ångström" if number == 7 else "Al",
                unit="Süd" if number == 6 else None,
            )
            subject = enrolment.enrol(tx, site, f"r{number}", details)
            enrolment.assign(tx, subject, f"watch{number}")
    return lambda *wanted: shared.changes(context.journal, Selection(*wanted), fresh=True)


def raise_alert(context, resident, category):
    with context.write() as tx:
        subject = enrolment.enrol(tx, "oak", resident, enrolment.Details())
        lifecycle.open_alert(tx, "oak", subject, Finding("k", category, NOON, "?"))


def test_a_full_board_takes_those_with_an_alert_first_and_says_if_they_do_not_fit(context, crowded):
    assert (crowded()["total"], len(crowded()["order"])) == (12, 4)
    for resident in ("r2", "r3", "r4", "r5"):
        raise_alert(context, resident, "device")
    assert crowded()["order"] == ["oak/r2", "oak/r3", "oak/r4", "oak/r5"]
    assert not crowded()["hides_alerts"]
    raise_alert(context, "r9", "live")
    assert (crowded()["order"][0], crowded()["hides_alerts"]) == ("oak/r9", True)
    elm = crowded(("elm",))
    assert (elm["order"], elm["total"], elm["hides_alerts"]) == (["elm/r0", "elm/r1"], None, False)


@pytest.mark.parametrize(
    ("search", "found"),
    [
        ("angstrom ZOE", ["oak/r7"]),
        ("watch1", ["oak/r1"]),
        ("sud", ["oak/r6"]),
        ("%", []),
        ("zoe watch1", []),
    ],
)
def test_a_search_finds_those_beyond_a_full_board_at_the_chosen_sites(crowded, search, found):
    assert crowded(("oak",), search)["order"] == found


def test_the_board_that_was_asked_for_longest_ago_is_dropped(crowded, monkeypatch):
    monkeypatch.setattr(boards, "MAX_CACHED_ROWS", 6)

    def run_of(*wanted):
        return crowded(*wanted)["version"].partition("-")[0]

    oak, elm = run_of(("oak",)), run_of(("elm",))
    assert (run_of(("oak",)), run_of(("elm",))) == (oak, elm)
    run_of()
    assert run_of(("elm",)) == elm
    assert run_of(("oak",)) != oak


@pytest.mark.parametrize(("hours", "label"), [(1, "Still or dozing"), (5, "No movement")])
def test_someone_motionless_is_never_up_though_the_scorer_says_so(context, hours, label):
    draw = random.Random(1)
    active = [600 + draw.randrange(2000) for _ in range(120)]
    noise_floor = [round(draw.gauss(600, 30)) for _ in range(hours * 60)]
    feed(context, "a", NOON - (2 + hours) * HOUR, active + noise_floor)
    row = Page(context).row(NOON)
    assert row["now"]["label"] == label
    assert set(row["strip"][-hours * 12 :].lower()) == {"r"}


def test_a_bedbound_residents_sleep_is_that_of_24_h(context):
    days = Days(2).asleep(0, 12, 80)
    feed(context, "a", int(days.time[0]), days.count.tolist())
    night = Page(context).row(days.at(2, 18))["night"]
    assert (night["slept"], night["notes"]) == ("24 h", ["in 24 h, resting all day"])
