"""What the demo adds to the simulated ward: frail residents, and what staff have entered."""

from dataclasses import replace
from datetime import timedelta
from zoneinfo import ZoneInfo

from sleepward.alerts.notes import NewNote
from sleepward.demo.simulator import Disruption, SimulatedResident, simulated_ward
from sleepward.residents import enrolment, staff_actions, staff_corrections
from sleepward.residents.care_events import EventDetails, add_event
from sleepward.runtime.context import WriteTransaction
from storage.tables.alerts import list_alerts
from storage.tables.care_events import Kind
from stream_scoring.daily.clock import DAY, HOUR, local_date
from stream_scoring.daily.spans import Span

SITE = "demo"
HISTORY_DAYS = 14
_STAFF = "Demo nurse"
_UNITS = ("Garden", "River")
_MOTIONLESS, _DECLINING, _BEDBOUND, _AWAY = 5, 6, 7, 8
_EVENTS: dict[int, tuple[Kind, str]] = {  # by days before the start
    8: ("medicine", "Sleeping tablet started"),
    4: ("fall", "Found beside the bed, unhurt"),
}
_NOTES: dict[Disruption | None, NewNote] = {
    "wandering": NewNote(note="In the lounge. Had tea, then back to bed.", outcome="care_given"),
    "shifted": NewNote(
        note="Has been watching late films. Told the day shift.", outcome="passed_on"
    ),
}


def demo_ward(zone: ZoneInfo, began: int) -> list[SimulatedResident]:
    ward = simulated_ward(zone, began)
    # Just past the longest stillness that `no_movement` allows.
    still = Span(began - 4 * HOUR - 900, began + 2 * HOUR)
    ward[_MOTIONLESS] = replace(ward[_MOTIONLESS], motionless=still)
    failing = ward[_DECLINING].habits._replace(disruption="failing", disrupted_nights=5)
    ward[_DECLINING] = replace(ward[_DECLINING], habits=failing)
    ward[_BEDBOUND] = replace(ward[_BEDBOUND], is_bedbound=True)
    ward[_AWAY] = replace(ward[_AWAY], left_at=began - 2 * DAY)
    return ward


def device_of(resident: SimulatedResident) -> str:
    return f"watch-{resident.room}"


def enrol_ward(tx: WriteTransaction, ward: list[SimulatedResident]) -> None:
    for resident in ward:
        unit = _UNITS[resident.number * len(_UNITS) // len(ward)]
        details = enrolment.Details(display_name=resident.name, room=resident.room, unit=unit)
        subject = enrolment.enrol(tx, SITE, resident.id, details)
        enrolment.assign(tx, subject, device_of(resident), tx.time - HISTORY_DAYS * DAY)
        if resident.left_at:
            staff_corrections.mark_away(tx, _STAFF, subject, resident.left_at)
        if resident.number == _DECLINING:
            for days, (kind, note) in _EVENTS.items():
                day = local_date(tx.time, resident.zone) - timedelta(days)
                add_event(tx, _STAFF, subject, EventDetails(kind=kind, at=day, note=note))


def answer_alerts(tx: WriteTransaction, ward: list[SimulatedResident]) -> None:
    """Staff have seen to some of the alerts. After a restart, those are no longer open."""
    for resident in ward:
        if note := _NOTES.get(resident.habits.disruption):
            for alert in list_alerts(tx.db, SITE, resident.id, unresolved=True):
                if alert.state == "open" and alert.category == "rhythm":
                    staff_actions.answer_alert(tx, _STAFF, alert.id, "acknowledge", note=note)
