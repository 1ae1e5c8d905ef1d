import json
from zoneinfo import ZoneInfo

import pytest
from pydantic import ValidationError

from ingest.messages.delivery import Delivery
from ingest.messages.epochs import message_body
from sleepward.demo.simulator import simulated_ward
from sleepward.jobs.periodic import postpone_failing
from sleepward.jobs.queued_messages import retry_failed
from sleepward.processing import storing
from sleepward.residents import enrolment, night_corrections
from storage.journal import read_counters
from storage.tables.subjects import list_subjects
from storage.tables.summaries import read_nights
from stream_scoring.daily.records import DiaryEntry
from stream_scoring.errors import ConflictError, NotFoundError
from tests.support.servers import sleepward
from tests.support.streams import START, Run, epochs_of

HOUR, DAY = 3600, 86_400
# Each count says which minute it is, so that a misplaced one shows.
HOURS = epochs_of(range(180), start=START - 3 * HOUR)


def counts(ward, subject):
    return [row.count for row in ward.rows(subject) if row.count is not None]


def nights(ward, subject):
    return ward.do(lambda tx, found: read_nights(tx.db, found.key), subject)


def simulated_days(days, number=0):
    return simulated_ward(ZoneInfo("UTC"), START + 90 * DAY)[number].epochs(
        START - days * DAY, START
    )


def test_each_epoch_goes_to_whoever_wore_the_device_however_late_it_comes(ward):
    ward.enrol("ann", "w1", since=START - 2 * HOUR)
    ward.enrol("bob", "w1", since=START - HOUR)
    ward.send("w1", HOURS)
    assert [counts(ward, who) for who in ("w1", "ann", "bob")] == [
        list(range(first, first + 60)) for first in (0, 60, 120)
    ]


def test_a_move_entered_afterwards_takes_its_epochs_along(ward):
    ward.enrol("ann", "w1", since=START - 3 * HOUR)
    ward.send("w1", HOURS[:170])
    ward.enrol("bob", "w1", since=START - HOUR)
    ward.send("w1", HOURS[170:])
    assert (counts(ward, "ann"), counts(ward, "bob")) == (list(range(120)), list(range(120, 180)))
    ward.wait(7 * 60)
    assert [row.final for row in ward.rows("bob")] == Run().feed(HOURS[120:], close=True).states()
    with ward.context.read() as tx:
        assert read_counters(tx.db)["epochs_stored"] == 180


def test_two_residents_can_swap_devices_afterwards(ward):
    other = [epoch._replace(count=1000 + epoch.count) for epoch in HOURS]
    for resident, device, epochs in (("ann", "w1", HOURS), ("bob", "w2", other)):
        ward.enrol(resident, device, since=START - 3 * HOUR)
        ward.send(device, epochs)
    ward.do(enrolment.assign, "ann", "w2", START - HOUR)
    ward.do(enrolment.assign, "bob", "w1", START - HOUR)
    ward.wait(7 * 60)
    assert counts(ward, "ann") == [*range(120), *range(1120, 1180)]
    assert counts(ward, "bob") == [*range(1000, 1120), *range(120, 180)]
    assert all(row.final in (0, 1) for who in ("ann", "bob") for row in ward.rows(who))
    with ward.context.read() as tx:
        assert [s.id for s in list_subjects(tx.db) if s.watched] == ["ann", "bob"]


def test_nights_move_with_their_epochs(new_ward):
    ward = new_ward(rest_scorer="sadeh+median-cascade")
    ward.enrol("ann", "w1", since=START - 5 * DAY)
    ward.send("w1", simulated_days(5))
    before = nights(ward, "ann")
    ward.enrol("bob", "w1", since=START - 2 * DAY - 5 * HOUR)
    assert len(before) == 5
    assert nights(ward, "ann") == before[:3]
    assert [night.bed_time for night in nights(ward, "bob")] == [n.bed_time for n in before[3:]]


def test_a_change_before_one_of_over_a_month_ago_is_refused(ward):
    ward.enrol("ann", "w1", since=START - 32 * DAY)
    with pytest.raises(ConflictError, match="changed hands at 2026-01-28T21:20"):
        ward.enrol("bob", "w1", since=START - 33 * DAY)
    with pytest.raises(ConflictError, match="device w1 changed hands"):
        ward.do(enrolment.assign, "ann", "w2", START - 33 * DAY)
    with ward.context.write() as tx, pytest.raises(NotFoundError):
        enrolment.release(tx, "oak", "w9")


def test_a_discharge_finishes_the_record_and_keeps_later_data_out_of_it(ward):
    ward.send("w1", HOURS, battery=5)
    ward.enrol("w1", display_name="Ann")
    assert len(ward.alerts()) == 1
    ward.do(enrolment.discharge, "w1")
    assert all(row.final is not None for row in ward.rows("w1"))
    ward.wait(5)
    ward.live("w1", count=777, battery=4)
    ward.wait(600)
    assert (counts(ward, "w1"), counts(ward, "w1-spare1")) == (list(range(180)), [777])
    assert ward.alerts() == []
    with pytest.raises(ConflictError, match="enrol w1"):
        ward.do(enrolment.assign, "w1", "w2")


def test_a_diary_entry_sets_the_night(new_ward):
    ward = new_ward(rest_scorer="sadeh+median-cascade")
    ward.enrol("ann", "w1", since=START - 2 * DAY)
    entry = DiaryEntry(START - DAY + 600, START - DAY + 9 * HOUR)
    ward.do(night_corrections.add_diary, "ann", [entry])
    ward.send("w1", simulated_days(2))
    night = nights(ward, "ann")[-1]
    assert (night.bed_time, night.get_up_time, night.bed_time_source) == (*entry, "diary")


@pytest.mark.parametrize("name", ["two\nlines", "bell\a", "x" * 101])
def test_a_name_is_one_short_line(name):
    with pytest.raises(ValidationError):
        enrolment.Details(display_name=name)


def test_a_change_of_scorer_carries_on_from_the_journal(ward):
    ward.send("w1", HOURS[:100])
    ward.restart(scorer="sadeh")
    ward.send("w1", HOURS[100:])
    ward.wait(0)
    finals = [row.final for row in ward.rows("w1")]
    assert finals[:98] == Run("cole-kripke").feed(HOURS).states()[:98]
    assert finals[98:175] == Run("sadeh").feed(HOURS).states()[98:]


def test_a_fault_of_ours_holds_one_subject_back_and_loses_nothing(ward, monkeypatch):
    def aggregate(tx, subject, progress):
        assert subject.id != "w0"

    for device in ("w0", "w1"):
        ward.send(device, HOURS[:5])
    with monkeypatch.context() as patch:
        patch.setattr(storing, "aggregate", aggregate)
        body = json.dumps(message_body(HOURS[5:10])).encode()
        ward.deliver([Delivery(f"sleepward/oak/w{n}/epochs", body, 0) for n in range(3)])
        assert [len(ward.rows(f"w{n}")) for n in range(3)] == [5, 10, 5]
        assert not retry_failed(ward.processor, "sleepward/oak/w0/epochs")
        ward.uptime += 6 * HOUR
        postpone_failing(ward.context)
        ward.wait(1)
        assert ward.rows("w1")[-1].final is not None
    assert retry_failed(ward.processor, "sleepward/oak/w0/epochs")
    assert counts(ward, "w0") == list(range(10))


def test_a_device_with_the_id_of_someone_who_wears_another_stays_apart(ward):
    ward.enrol("12", "w1", since=START - 3 * HOUR)
    ward.send("w1", HOURS[:100])
    ward.send("12", [epoch._replace(count=777) for epoch in HOURS])
    ward.enrol("7", "12", since=START - 3 * HOUR)
    assert (counts(ward, "12"), counts(ward, "7")) == (list(range(100)), [777] * 180)


def test_a_planned_move_acts_when_its_time_comes(ward):
    ward.enrol("ann", "w1", since=START - HOUR)
    ward.live("w1", battery=5)
    ward.enrol("bob", "w1", since=START + HOUR)
    ward.wait(59)
    ward.live("w1", battery=5)
    assert [alert.subject for alert in ward.alerts(unresolved=False)] == ["ann"]
    ward.wait(2)
    ward.live("w1", count=7, battery=5)
    told = {(alert.subject, alert.kind) for alert in ward.alerts()}
    assert (told, counts(ward, "bob")) == ({("ann", "no_device"), ("bob", "battery_low")}, [7])


def test_a_mistaken_plan_can_be_replaced(ward):
    ward.enrol("ann", "w1", since=START - HOUR)
    ward.enrol("bob", "w1", since=START + 300 * DAY)
    ward.do(enrolment.discharge, "ann")
    ward.enrol("cy", "w1")
    ward.wait(301 * 1440)
    ward.live("w1", count=7)
    assert counts(ward, "cy") == [7]


def test_enrolling_again_finds_the_residents_site(tmp_path):
    data = ("--data", tmp_path)
    sleepward("residents", "enrol", "r12", "--site", "oak", *data)
    assert "oak/r12" in sleepward("residents", "enrol", "r12", "--active-at-night", *data).stdout


def test_one_resident_can_have_a_scorer_of_their_own(ward):
    ward.enrol("w1", scorer="sadeh")
    for device, spec in (("w1", "sadeh"), ("w2", "cole-kripke")):
        ward.send(device, HOURS)
        assert [row.final for row in ward.rows(device)][:170] == Run(spec).feed(HOURS).states()[
            :170
        ]
    for spec, message in (
        ("nope", "unknown scorer"),
        ("adaptive:model=/etc/x", "only in the settings"),
    ):
        with pytest.raises(ValidationError, match=message):
            enrolment.Details(scorer=spec)


def test_a_unit_keeps_the_spelling_that_its_other_residents_have(ward):
    def unit_of(resident):
        return ward.do(lambda tx, found: found.unit, resident)

    ward.enrol("ann", unit="east wing")
    ward.enrol("ann", unit="East Wing")
    ward.enrol("bob", unit=" EAST  wing")
    assert (unit_of("ann"), unit_of("bob")) == ("East Wing", "East Wing")
    ward.enrol("bob", unit="")
    assert unit_of("bob") is None
