"""A new scorer, a new device, and temperature, through the journal."""

import numpy as np
import pytest

from sleepward.jobs.periodic import warm_up_scorers
from sleepward.maintenance.rescore import rescore
from storage.tables.epochs import read_epochs
from storage.tables.subjects import find_subject
from stream_scoring.epochs import State
from tests.support.labelled import DAY, scored, simulated_counts, usual_rest
from tests.support.streams import START, epochs_of

COUNTS = simulated_counts(usual_rest(4))
EPOCHS = epochs_of(COUNTS.tolist())
ADAPTIVE = {"scorer": "adaptive", "rest_scorer": "adaptive"}


def finals(ward, subject):
    return [row.final for row in ward.rows(subject) if row.final is not None]


def test_a_new_scorer_warms_up_in_the_background_while_live_epochs_are_scored(ward):
    night = 3 * DAY + 1000
    ward.now = START + 4 * DAY * 60
    ward.send("a", EPOCHS[:night])
    ward.send("b", EPOCHS[night - 50 : night])
    before = ward.rows("a")
    ward.restart(**ADAPTIVE)
    for device in "ab":
        ward.send(device, EPOCHS[night : night + 100])
    expected = scored(COUNTS)
    live = [row.provisional for row in ward.rows("a")[night:]]
    assert np.mean(live == expected.provisional[0, night : night + 100]) > 0.9
    assert ward.rows("a")[:night] == before

    assert warm_up_scorers(ward.processor)
    assert len(finals(ward, "a")) == night - 2, "one time slice reads only part of the week"
    ward.restart()
    ward.send("a", EPOCHS[night + 100 : night + 110])
    ward.wait(0)
    assert len(finals(ward, "b")) > 48
    ward.send("a", EPOCHS[night + 110 :])
    assert ward.rows("a")[: night - 2] == before[:-2]
    assert finals(ward, "a")[night - 2 :] == expected.final[0, night - 2 : -59].tolist()


def test_a_scorer_with_a_shorter_look_ahead_gives_the_finals_that_were_still_to_come(new_ward):
    ward = new_ward(**ADAPTIVE)
    ward.now = START + DAY * 60
    ward.send("a", EPOCHS[:870])
    done = len(finals(ward, "a"))
    ward.restart(scorer="sadeh", rest_scorer="sadeh")
    ward.send("a", EPOCHS[870:900])
    ward.wait(0)
    assert finals(ward, "a")[done:] == scored(COUNTS[:DAY], "sadeh").final[0, done:895].tolist()


@pytest.mark.parametrize("gap_minutes", [0, 20])
def test_a_change_of_device_learns_the_scale_and_the_floor_afresh(new_ward, gap_minutes):
    ward, swap = new_ward(**ADAPTIVE), DAY + 300
    first = swap + gap_minutes
    other = COUNTS[first : 2 * DAY] * 20 + 900
    ward.enrol("ada", "old")
    ward.now = START + swap * 60
    ward.send("old", EPOCHS[:swap])
    ward.enrol("ada", "new")
    ward.now = START + 2 * DAY * 60
    ward.send("new", epochs_of(other.tolist(), start=START + first * 60))
    alone = scored(other, start=START + first * 60)
    rows = ward.rows("ada")[-len(other) :]
    assert [row.provisional for row in rows] == alone.provisional[0].tolist()
    assert all(row.warming_up for row in rows)
    ward.wait(7 * 60)
    assert finals(ward, "ada")[first:] == alone.final[0].tolist()
    with ward.context.read() as tx:
        subject = find_subject(tx.db, "ada")
    assert rescore(ward.context, subject).changed_finals == 0


def test_temperature_is_stored_and_finds_an_empty_wrist_across_a_restart(new_ward):
    ward = new_ward(**ADAPTIVE)
    ward.now = START + DAY * 60
    table = [epoch._replace(count=0.0, temperature=22.5) for epoch in EPOCHS[300:340]]
    epochs = [epoch._replace(temperature=32.0) for epoch in EPOCHS[:500]]
    epochs[300:340] = table
    for part in (epochs[:310], epochs[310:312], epochs[312:]):
        ward.send("a", part)
        ward.restart()
    assert finals(ward, "a")[301:340] == [State.OFF_WRIST] * 39
    with ward.context.read() as tx:
        assert read_epochs(tx.db, find_subject(tx.db, "a").key, 0) == epochs
