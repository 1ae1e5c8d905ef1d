"""Urgent, worsening and provisional alerts, from the epochs to the outbox."""

import numpy as np
import pytest

from sleepward.alerts import lifecycle
from sleepward.residents import enrolment
from storage.tables.subjects import find_subject
from stream_scoring.daily.records import AlertUpdate, Worsened
from stream_scoring.epochs import Epoch
from tests.support.days import BERLIN, Days


class Wearer:
    """Sends constructed days, in messages of `step` minutes."""

    def __init__(self, ward, days):
        self.ward, self.days, self.sent = ward, days, int(days.time[0])

    def send_until(self, day, hour, step=60, device="w1", lost=()):
        while self.sent < (end := self.days.at(day, hour)):
            start, self.sent = self.sent, min(end, self.sent + step * 60)
            rows = np.flatnonzero((self.days.time >= start) & (self.days.time < self.sent))
            self.ward.now, self.ward.uptime = self.sent, self.ward.uptime + self.sent - start
            if start not in lost:
                pairs = zip(self.days.time[rows].tolist(), self.days.count[rows], strict=True)
                self.ward.send(device, [Epoch(at, 60, float(count)) for at, count in pairs])


@pytest.fixture
def ward(new_ward):
    return new_ward(timezone=BERLIN, quiet_hours="22:00-09:00")


def act(ward, action):
    with ward.context.write() as tx:
        lifecycle.act(tx, ward.alerts(unresolved=False)[-1].id, action)


def test_no_movement_passes_quiet_hours_is_told_again_and_stays_ended(ward):
    days = Days(2)
    days.count[days.rows(0, 20, 60)] = 0
    wearer = Wearer(ward, days)
    wearer.send_until(0, 24)
    (notice,) = ward.notices(due_by=ward.now)
    assert notice["text"].startswith("Urgent: No movement for about 3 h 55 min, from 19:5")
    act(ward, "acknowledge")
    wearer.send_until(0, 29)
    assert ward.notices(due_by=ward.now)[-1]["type"] == "alert.reopened"
    assert [(alert.state, len(alert.updates)) for alert in ward.alerts()] == [("open", 1)]
    act(ward, "resolve")
    wearer.send_until(0, 38)
    assert [alert.kind for alert in ward.alerts() if alert.category == "live"] == []


def test_taking_the_device_away_does_not_end_no_movement(ward):
    days = Days(1)
    days.count[days.rows(0, 14, 60)] = 0
    ward.now = int(days.time[0])
    ward.enrol("ann", "w1", since=ward.now)
    Wearer(ward, days).send_until(0, 18)
    ward.do(enrolment.assign, "ann", "w2")
    assert [alert.kind for alert in ward.alerts()] == ["no_movement"]


def test_a_bad_night_is_told_past_a_gap_and_again_when_it_gets_worse(ward):
    wearer = Wearer(ward, Days(9).nights().up(6, 25, 27.5).up(7, 23, 31))
    wearer.send_until(6, 20, step=1440)
    wearer.send_until(6, 31, step=30, lost=[wearer.days.at(6, 21)])
    (alert,) = ward.alerts()
    assert (alert.kind, alert.provisional) == ("broken_night", True)
    assert ward.notices(due_by=ward.now) == []  # quiet hours

    wearer.send_until(7, 12)
    ward.wait(0)
    (alert,) = ward.alerts()
    # Confirming it must not outdate the notice that was held.
    assert (alert.provisional, alert.revision, len(ward.notices())) == (False, 0, 1)

    act(ward, "resolve")
    wearer.send_until(7, 32.5, step=150)
    told = ward.notices(due_by=ward.now)[-1]
    assert (told["type"], told["alert"]["severity"]) == ("alert.reopened", "urgent")
    assert told["text"] == "Urgent: No sleep seen in 24 h, including the night of Mon 12 Jan."

    (alert,) = ward.alerts()
    with ward.context.write() as tx:  # as a monitor does that starts over
        again = AlertUpdate(alert.updates[0].at, "again", "urgent")
        lifecycle.worsen(tx, find_subject(tx.db, "w1"), Worsened(alert.kind, again))
    assert ward.alerts() == [alert]


def test_a_recorded_change_of_device_raises_no_fall_in_activity(ward):
    days = Days(8).nights()
    days.count[days.time >= days.at(6, 9)] *= 0.3
    ward.now = int(days.time[0])
    ward.enrol("ann", "w1", since=ward.now)
    wearer = Wearer(ward, days)
    wearer.send_until(6, 9, step=1440)
    ward.do(enrolment.assign, "ann", "w2")
    wearer.send_until(8, 17, step=720, device="w2")
    assert ward.alerts(unresolved=False) == []
