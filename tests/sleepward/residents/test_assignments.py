"""Putting assignments right. Each count says which device and minute it is from."""

import random

import pytest

from sleepward.residents import enrolment, staff_actions
from storage.journal import read_counters
from storage.tables import audit
from storage.tables.devices import assignments_of
from storage.tables.subjects import list_subjects
from stream_scoring.errors import ConflictError, InputError
from tests.sleepward.residents.test_residents import DAY, HOUR, counts, nights, simulated_days
from tests.support.maintenance import command
from tests.support.streams import START, epochs_of

FIRST = START - 3 * HOUR


def minutes(device, first=0, last=180):
    return list(range(1000 * device + first, 1000 * device + last))


def at(minute):
    return FIRST + 60 * minute


def swap(ward, *times, pair=("w1", "w2")):
    with ward.context.write() as tx:
        staff_actions.swap(tx, "nina", "oak", pair, *times)


def told(ward, unresolved=True):
    return [(alert.subject, alert.kind) for alert in ward.alerts(unresolved)]


@pytest.fixture
def pair(ward):
    for number, resident in enumerate(("ann", "bob"), start=1):
        ward.enrol(resident, f"w{number}", since=FIRST)
        ward.send(f"w{number}", epochs_of(minutes(number), start=FIRST))
    return ward


def backdate_both(ward, since):
    ward.do(enrolment.assign, "ann", "w2", since)
    ward.do(enrolment.assign, "bob", "w1", since)


@pytest.mark.parametrize("backdate", [backdate_both, swap])
def test_devices_that_were_put_right_from_now_can_still_be_backdated(pair, backdate):
    backdate_both(pair, at(150))
    backdate(pair, at(60))
    assert counts(pair, "ann") == minutes(1, 0, 60) + minutes(2, 60)
    assert counts(pair, "bob") == minutes(2, 0, 60) + minutes(1, 60)
    assert all(row.final is not None for who in ("ann", "bob") for row in pair.rows(who)[:170])
    assert told(pair) == []
    with pair.context.read() as tx:
        assert read_counters(tx.db)["epochs_stored"] == 360
        assert [step.since for step in assignments_of(tx.db, "oak", "w1")] == [FIRST, at(60)]


def test_a_swap_is_one_step_and_another_undoes_it(pair):
    swap(pair, at(60))
    assert told(pair, unresolved=False) == []
    with pair.context.read() as tx:
        assert [subject.id for subject in list_subjects(tx.db)] == ["ann", "bob"]
        recorded = {(e.action, e.subject, e.detail["device"]) for e in audit.list_entries(tx.db)}
    assert recorded == {("device.swap", "ann", "w2"), ("device.swap", "bob", "w1")}
    swap(pair, at(60))
    assert (counts(pair, "ann"), counts(pair, "bob")) == (minutes(1), minutes(2))


def test_a_span_in_the_middle_is_corrected_and_holds_back_no_final(pair):
    pair.do(enrolment.assign, "bob", "w1", at(30), at(90))
    assert counts(pair, "ann") == minutes(1, 0, 30) + minutes(1, 90)
    assert counts(pair, "bob") == minutes(2, 0, 30) + minutes(1, 30, 90) + minutes(2, 90)
    assert counts(pair, "w2") == minutes(2, 30, 90)
    assert all(row.final is not None for row in pair.rows("ann")[:-10])
    assert told(pair, unresolved=False) == []


def test_a_hole_that_the_device_may_still_fill_keeps_its_grace(ward):
    epochs = epochs_of(minutes(1), start=FIRST)
    ward.enrol("ann", "w1", since=FIRST)
    ward.send("w1", epochs[:150])
    ward.send("w1", epochs[160:])
    ward.enrol("bob", "w1", since=at(60))
    ward.send("w1", epochs[150:160])
    assert counts(ward, "bob") == minutes(1, 60)
    assert all(row.final in (0, 1) for row in ward.rows("bob")[:110])


@pytest.mark.parametrize("seed", range(4))
def test_any_run_of_corrections_leaves_each_reading_with_its_last_named_wearer(ward, seed):
    dice, people, worn = random.Random(seed), ("ann", "bob", "cy"), {}
    for number, resident in enumerate(people, start=1):
        ward.enrol(resident, f"w{number}", since=FIRST)
        ward.send(f"w{number}", epochs_of(minutes(number), start=FIRST))
        worn[resident] = [number] * 180
    for _ in range(8):
        resident, number, first = dice.choice(people), dice.randint(1, 3), dice.randrange(179)
        last = dice.choice([None, dice.randrange(first + 1, 180)])
        ward.do(enrolment.assign, resident, f"w{number}", at(first), last and at(last))
        for minute in range(first, last or 180):
            for other in people:
                if worn[other][minute] == number:
                    worn[other][minute] = None
            worn[resident][minute] = number
        for who, numbers in worn.items():
            assert counts(ward, who) == [1000 * n + m for m, n in enumerate(numbers) if n]
        assert {who for who, _ in told(ward)} == {who for who in people if not worn[who][-1]}


def test_devices_on_different_grids_lose_no_reading(ward):
    for number, resident in enumerate(("ann", "bob"), start=1):
        ward.enrol(resident, f"w{number}", since=FIRST)
        ward.send(f"w{number}", epochs_of(minutes(number, 0, 170), start=FIRST + 25 * number))
    swap(ward, at(60), at(120))
    assert sorted(counts(ward, "ann") + counts(ward, "bob")) == minutes(1, 0, 170) + minutes(
        2, 0, 170
    )


def test_nights_follow_a_backdated_swap(new_ward):
    ward = new_ward(rest_scorer="sadeh+median-cascade")
    for number, resident in enumerate(("ann", "bob")):
        ward.enrol(resident, f"w{number + 1}", since=START - 4 * DAY)
        ward.send(f"w{number + 1}", simulated_days(4, number))
    ann, bob = ([n.bed_time for n in nights(ward, who)] for who in ("ann", "bob"))
    swap(ward, START - HOUR)
    swap(ward, START - 2 * DAY - 5 * HOUR)
    assert ann[2:] != bob[2:]
    assert [n.bed_time for n in nights(ward, "ann")] == ann[:2] + bob[2:]
    assert [n.bed_time for n in nights(ward, "bob")] == bob[:2] + ann[2:]


def test_a_discharged_resident_gets_back_what_was_theirs(pair):
    pair.do(enrolment.discharge, "ann", at(120))
    with pytest.raises(ConflictError, match="ann has been discharged"):
        swap(pair, at(60))
    swap(pair, at(60), at(120))
    assert counts(pair, "ann") == minutes(1, 0, 60) + minutes(2, 60, 120)
    assert all(row.final is not None for row in pair.rows("ann"))


@pytest.mark.parametrize(
    ("times", "devices", "words"),
    [
        ((at(60), at(60)), ("w1", "w2"), "must follow the start"),
        ((at(60), START + 60), ("w1", "w2"), "in the last 31 days"),
        ((), ("w1", "w1"), "two different"),
        ((), ("w1", "w7"), "no device 'w7'"),
        ((FIRST - 1,), ("w1", "w2"), "no resident wore"),
    ],
)
def test_a_senseless_swap_is_refused(pair, times, devices, words):
    with pytest.raises(InputError, match=words):
        swap(pair, *times, pair=devices)


def test_whoever_is_left_without_a_device_has_an_alert_until_they_get_one(pair):
    for _ in range(2):  # within one second
        pair.enrol("cy", "w1")
        assert ("ann", "no_device") in told(pair)
        pair.enrol("ann", "w1")
        assert told(pair) == [("cy", "no_device")]
    assert pair.notices()[0]["resident"]["id"] == "ann"
    pair.do(enrolment.discharge, "cy")
    assert told(pair) == []


def test_the_commands_warn_and_still_work(tmp_path):
    def run(*words):
        return command(*words, "--data", tmp_path)

    assert run("residents", "enrol", "r1", "--name", "Ann", "--device", "w1").stderr == ""
    taken = run("residents", "enrol", "r2", "--name", "Bob", "--device", "w1").stderr
    assert taken.startswith("WARNING: device w1 is taken from r1, Ann")
    assert "WITHOUT A DEVICE" in taken
    run("residents", "discharge", "r1")
    renamed = run("residents", "enrol", "r1", "--name", "Cy", "--device", "w2").stderr
    assert renamed.startswith("WARNING: the id r1 belonged to Ann, who was discharged")
    swapped = run("devices", "swap", "w1", "w2")
    assert ("w1 is assigned to default/r1" in swapped.stdout, swapped.stderr) == (True, "")
    assert run("devices", "history", "w2").stdout.splitlines()[-1].startswith("r2")
