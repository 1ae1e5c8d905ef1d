"""The demo's cases, through the real rules. A published scorer keeps them apart from any model."""

from sleepward.demo import cases
from sleepward.demo.cases import HISTORY_DAYS, SITE
from sleepward.settings import UTC_ZONE
from storage.tables.alert_notes import notes_of
from storage.tables.care_events import read_events
from storage.tables.subjects import list_subjects
from storage.tables.summaries import read_nights
from stream_scoring.daily.comparison import compare, has_main_night


def test_the_demo_has_each_of_its_cases(new_ward):
    home = new_ward(rest_scorer="sadeh+median-cascade")
    ward = cases.demo_ward(UTC_ZONE, home.now)
    with home.context.write() as tx:
        cases.enrol_ward(tx, ward)
    for number, days in {1: 10, 5: 1, 6: HISTORY_DAYS, 7: 4, 8: 2.2}.items():
        epochs = ward[number].epochs(home.now - int(days * 86_400), home.now - 60)
        for first in range(0, len(epochs), 1440):
            home.send(cases.device_of(ward[number]), epochs[first : first + 1440], site=SITE)
    home.wait(1)
    with home.context.write() as tx:
        for _ in range(2):
            cases.answer_alerts(tx, ward)
    alerts = {(alert.subject, alert.kind): alert for alert in home.alerts()}
    assert alerts["sim-06", "no_movement"].severity == "urgent"
    assert alerts["sim-07", "activity_fall"].updates
    assert "sim-09" not in {subject for subject, _ in alerts}
    with home.context.read() as tx:
        subjects = {subject.id: subject for subject in list_subjects(tx.db, SITE)}
        assert {subject.unit for subject in subjects.values()} == {"Garden", "River"}
        assert [subject.id for subject in subjects.values() if subject.away_since] == ["sim-09"]
        assert not has_main_night(read_nights(tx.db, subjects["sim-08"].key))
        medicine, _ = read_events(tx.db, key := subjects["sim-07"].key)
        assert compare(read_nights(tx.db, key), medicine.time, UTC_ZONE).changes[0].interval
        notes = notes_of(tx.db, [alert.id for alert in alerts.values()])
        assert {len(each) for each in notes.values()} == {1}
