"""Deadlines after a jump of the wall clock, on the real `Clock` with time that the test turns."""

import json
from datetime import UTC, datetime
from types import SimpleNamespace

import pytest

from ingest.admission import Batch
from ingest.messages.delivery import Delivery
from ingest.messages.validation import validate
from sleepward.alerts import lifecycle
from sleepward.jobs.health_checks import HealthChecks
from sleepward.jobs.queued_messages import retry_failed
from sleepward.processing.processor import Processor
from sleepward.runtime import clock
from sleepward.runtime.context import Context
from sleepward.runtime.status import Status
from sleepward.sinks import relay
from storage.journal import get_meta, read_counters
from tests.support.streams import epochs_of

HOUR, DAY = 3600, 86_400
EVENING = int(datetime(2026, 3, 1, 22, tzinfo=UTC).timestamp())


@pytest.fixture
def start(new_ward, monkeypatch):
    """Adding to the ward's `now` is a jump, and its `wait` is true time."""

    def start(**settings):
        ward = new_ward(**settings)
        ward.now = EVENING
        turned = SimpleNamespace(time=lambda: ward.now, monotonic=lambda: ward.uptime)
        monkeypatch.setattr(clock, "time", turned)
        monkeypatch.setattr(clock, "steady", turned.monotonic)
        return restarted(ward)

    return start


def restarted(ward):
    ward.use(Context(ward.journal, ward.context.settings))
    ward.context.clock.run(listening=True)
    return ward


def snooze(context, alert, minutes):
    with context.write() as tx:
        lifecycle.act(tx, alert.id, "snooze", minutes)


def due(ward):
    """What the outbox relay would send now."""
    return [entry.payload["notice"] for entry in relay._due(ward.context, "notify:hook", 100)]


def problem(ward):
    status = Status(ward.journal)
    HealthChecks(ward.context, status).check()
    return status.problems["clock"]


@pytest.mark.parametrize("jump", [-400 * DAY, -HOUR, HOUR, 400 * DAY])
def test_a_snooze_lasts_as_long_as_was_asked(start, jump):
    ward = start()
    ward.live("w1", battery=5)
    ward.live("w2", battery=5)
    before, after = ward.alerts()
    snooze(ward.context, before, 30)
    ward.wait(10)
    ward.now += jump
    snooze(ward.context, after, 20)  # before any chore has seen the jump
    ward.wait(19)
    assert [alert.state for alert in ward.alerts()] == ["snoozed"] * 2
    restarted(ward).wait(1)
    assert [alert.state for alert in ward.alerts()] == ["open"] * 2


@pytest.mark.parametrize(("mended_by", "shows"), [(30 * DAY, False), (DAY, True), (40 * DAY, True)])
def test_a_clock_that_is_put_right_while_the_service_is_down_is_trusted(start, mended_by, shows):
    ward = start()
    ward.live("w1", battery=5)
    snooze(ward.context, ward.alerts()[0], 30)
    ward.now -= 30 * DAY
    ward.wait(1)
    assert "30 days back" in problem(ward)
    ward.now += mended_by
    restarted(ward).wait(1)
    assert bool(problem(ward)) == shows
    assert shows or ward.alerts()[0].state == "snoozed"


@pytest.mark.parametrize(("ahead", "is_kept"), [(0, True), (HOUR, False)])
def test_a_message_checked_just_before_the_clock_is_put_right_is_kept(start, ahead, is_kept):
    ward = start()
    body = {"start": EVENING + ahead, "epoch_seconds": 60, "counts": [1]}
    delivery = Delivery(topic := "sleepward/oak/w1/epochs", json.dumps(body).encode(), 0)
    processor = Processor(ward.context, Status(ward.journal))
    ward.now -= DAY
    _, invalid = validate([delivery], processor.wall_time())
    ward.now += DAY
    assert len(processor.commit(Batch(rejected=invalid))) == (not is_kept)
    retry_failed(processor, topic)
    assert ward.journal.query(read_counters).get("epochs_stored", 0) == is_kept


def test_a_clock_that_is_behind_the_journal_at_a_start_is_doubted(start):
    ward = start()
    ward.live("w1", battery=5)
    snooze(ward.context, ward.alerts()[0], 30)
    ward.now -= 5 * HOUR
    restarted(ward).wait(29)
    assert (ward.alerts()[0].state, ward.context.clock.now().doubtful) == ("snoozed", True)
    ward.wait(4 * 60)
    assert ward.alerts()[0].state == "open"
    assert problem(ward) == "the server's clock jumped 5 h back; check it"
    ward.wait(60)
    assert (problem(ward), ward.context.clock.now().doubtful) == (None, True)
    ward.wait(3 * 24 * 60)
    assert not ward.context.clock.now().doubtful


def test_time_spent_down_and_a_jump_that_is_undone_raise_no_doubt(start):
    ward = start()
    ward.wait(1)
    ward.now += 10 * DAY
    assert problem(restarted(ward)) is None
    ward.now += 400 * DAY
    assert problem(ward) == "the server's clock jumped 400 days forward; check it"
    ward.now -= 400 * DAY
    assert (problem(ward), ward.context.clock.now().doubtful) == (None, False)


def test_a_command_that_began_before_a_jump_does_not_undo_it(start):
    ward = start()
    ward.live("w1", battery=5)
    ward.live("w2", battery=5)
    first, second = ward.alerts()
    snooze(ward.context, first, 30)
    command = Context(ward.journal, ward.context.settings)
    ward.now += DAY
    ward.wait(0)
    snooze(command, second, 30)
    assert {alert.snoozed_until for alert in ward.alerts()} == {ward.now + 1800}


@pytest.mark.parametrize(
    ("jump", "minutes_held"),
    [(-400 * DAY, 9 * 60), (-6 * HOUR, 0), (2 * DAY + HOUR, 8 * 60), (10 * HOUR, 0)],
)
def test_quiet_hours_go_by_the_new_time_of_day(start, jump, minutes_held):
    ward = start(quiet_hours="21:00-07:00", silent_minutes=10_000)
    ward.live("w1", battery=5)
    ward.now += jump
    assert due(ward) == []
    if minutes_held:
        ward.wait(0)
        ward.wait(minutes_held - 1)
        assert due(ward) == []
    ward.wait(1)
    assert [notice["type"] for notice in due(ward)] == ["alert.opened"]


def test_a_notice_that_was_postponed_is_not_held_by_a_jump_back(start):
    ward = start()
    ward.live("w1", battery=5)
    relay._postpone(ward.context, relay._due(ward.context, "notify:hook", 1))
    assert due(ward) == []
    ward.now -= 400 * DAY
    ward.wait(1)
    assert len(due(ward)) == 1


def test_digests_neither_stop_nor_repeat(start):
    ward = start(digest_time="22:30", silent_minutes=10_000)
    ward.live("w1")

    def digests():
        ward.wait(0)
        return [notice["id"].removeprefix("digest-oak-") for notice in ward.notices()]

    ward.wait(31)
    ward.now -= DAY
    assert digests() == ["2026-03-01"]
    ward.now += 366 * DAY
    assert digests() == ["2026-03-01", "2027-03-01"]
    ward.now -= 365 * DAY - 5 * HOUR
    ward.wait(0)
    ward.wait(19 * 60)
    assert digests() == ["2026-03-01", "2027-03-01", "2026-03-02"]
    assert ward.now - ward.outbox()[0]["at"] == 19 * HOUR  # the time that has truly passed


def test_an_alert_from_a_clock_that_ran_ahead_can_end(start):
    ward = start(silent_minutes=10, influx="http://127.0.0.1:9")
    ward.live("w1")
    ward.now += 400 * DAY
    ward.wait(11)
    assert [alert.kind for alert in ward.alerts()] == ["device_silent"]
    ward.now -= 400 * DAY
    ward.wait(1)
    ward.live("w1")
    assert ward.alerts() == []
    with ward.context.read() as tx:
        assert get_meta(tx.db, "stamp") // 1000 == ward.now


def test_live_states_go_on_under_a_clock_that_jumped_forward(start):
    ward = start()
    ward.now += DAY
    ward.send("w1", epochs_of([100], start=EVENING - 60))
    ward.send("w2", epochs_of([100], start=EVENING - HOUR))
    assert [topic for topic, *_ in ward.outbox("mqtt")] == ["sleepward/oak/w1/state"]
