from datetime import UTC, datetime

import pytest

from sleepward.alerts import lifecycle
from sleepward.maintenance import rescore as rescoring
from sleepward.residents import enrolment
from storage.tables import summaries
from storage.tables.influx_repairs import repairs_of
from stream_scoring.epochs import Epoch, State
from stream_scoring.errors import ConflictError, InputError
from tests.compatibility.simulated import count_at
from tests.support.maintenance import (
    close,
    command,
    file_finals,
    file_report,
    finals_of,
    send,
    subject_of,
)
from tests.support.streams import START, epochs_of, simulated_epochs

ADAPTIVE = {"scorer": "adaptive", "rest_scorer": "adaptive"}


@pytest.fixture(autouse=True)
def _small_turns(monkeypatch):
    monkeypatch.setattr(rescoring, "EPOCHS_PER_SLICE", 700)


def send_with_late_part(ward, epochs, late, device="w1"):
    send(ward, device, epochs[: late.start])
    send(ward, device, epochs[late.stop : late.stop + 10])
    ward.uptime += 6 * 3600
    ward.wait(0)
    send(ward, device, epochs[late.stop + 10 :])
    send(ward, device, epochs[late])


def rescore(ward, name="w1", *arguments, **options):
    return rescoring.rescore(ward.context, subject_of(ward, name), *arguments, **options)


def run_command(ward, *arguments):
    ward.context.share_settings()
    return command("rescore", "--data", ward.journal.path.parent, *arguments)


def provisionals(ward):
    return [(r.time, r.provisional, r.rest_provisional, *r[6:9:2]) for r in ward.rows("w1")]


def test_late_data_gives_the_files_finals_while_the_stream_runs_on_and_keeps_its_holes(new_ward):
    ward, epochs = new_ward(**ADAPTIVE), simulated_epochs(2400)
    send_with_late_part(ward, epochs[:1500], slice(600, 900))
    before, expected = provisionals(ward), file_finals(epochs, "adaptive", "adaptive")
    assert finals_of(ward.rows("w1"))[:1200] != expected[:1200]

    arriving = iter([epochs[1500:1800], epochs[1800:1900], epochs[2000:2100]])
    outcome = rescore(ward, show=lambda _: send(ward, "w1", next(arriving, [])))
    assert next(arriving, None) is None
    assert outcome.late_epochs == sum(epoch.count is not None for epoch in epochs[600:900])
    assert provisionals(ward)[:1500] == before
    send(ward, "w1", epochs[1900:2000] + epochs[2100:])
    close(ward, "w1")
    assert finals_of(ward.rows("w1")) == expected


@pytest.mark.parametrize("is_closed", [False, True])
def test_another_scorer_becomes_the_subjects_own(ward, is_closed):
    epochs, spec = simulated_epochs(1200), "sadeh+webster-rules"
    send(ward, "w1", epochs[:900])
    if is_closed:
        close(ward, "w1")
    before = provisionals(ward)
    assert "live data gets this scorer too" in run_command(ward, "--scorer", spec).stderr
    assert (subject_of(ward, "w1").scorer, provisionals(ward)) == (spec, before)
    if is_closed:
        assert finals_of(ward.rows("w1")) == file_finals(epochs[:900], spec)
    else:
        assert ward.rows("w1")[-6].final is None
        send(ward, "w1", epochs[900:])
        close(ward, "w1")
        assert finals_of(ward.rows("w1")) == file_finals(epochs, spec)
    assert not rescore(ward).changed_anything
    run_command(ward, "--subject", "oak/w1", "--scorer", "")
    assert subject_of(ward, "w1").scorer is None


def test_a_scorer_changed_in_the_settings_reaches_back_with_all(ward):
    epochs = simulated_epochs(900)
    send(ward, "w1", epochs[:800])
    ward.restart(scorer="sadeh")
    assert "Nobody has late data" in run_command(ward).stdout
    run_command(ward, "--site", "oak", "--all")
    send(ward, "w1", epochs[800:])
    close(ward, "w1")
    assert finals_of(ward.rows("w1")) == file_finals(epochs, "sadeh")


def test_only_those_with_late_data_are_taken_and_only_from_the_date(ward):
    epochs = simulated_epochs(900)
    send(ward, "punctual", epochs)
    send(ward, "w1", epochs[300:])
    send(ward, "w1", epochs[:300])  # before their first epoch, and across midnight
    close(ward, "w1")
    midnight = next(n for n, epoch in enumerate(epochs) if epoch.time % 86_400 == 0)
    day = datetime.fromtimestamp(epochs[midnight].time, UTC).date()
    output = run_command(ward, "--since", day).stdout
    assert ("oak/w1" in output, "punctual" in output) == (True, False)
    finals, expected = finals_of(ward.rows("w1")), {row[0]: row for row in file_finals(epochs)}
    assert {row[1] for row in finals if row[0] < epochs[midnight].time} == {State.MISSING}
    assert all(row == expected[row[0]] for row in finals if row[0] >= epochs[midnight].time)
    run_command(ward)
    assert all(row == expected[row[0]] for row in finals_of(ward.rows("w1")))
    assert "Nobody has late data" in run_command(ward).stdout


def test_gaps_without_rows_and_late_data_on_another_grid(ward):
    epochs = epochs_of([0, 300, 0, 0, 0, 0, 0, 0] * 20)
    later = epochs_of([e.count for e in epochs], start=START + 8 * 86_400)
    send_with_late_part(ward, epochs, slice(60, 60))
    send(ward, "w1", later[:40] + later[100:])
    close(ward, "w1")
    shifted = [epoch._replace(time=epoch.time + 30, count=0) for epoch in later[45:95]]
    send(ward, "w1", shifted)
    rescore(ward)
    finals = {row.time: row.final for row in ward.rows("w1")}
    assert {finals[epoch.time] for epoch in shifted} == {State.SLEEP}
    assert finals_of(ward.rows("w1"))[:160] == file_finals(epochs)


def test_an_interrupted_rescore_is_finished_by_the_next(new_ward):
    ward, epochs = new_ward(influx="http://127.0.0.1:9"), simulated_epochs(1500)
    send_with_late_part(ward, epochs, slice(100, 200))
    close(ward, "w1")

    def interrupt(_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        rescore(ward, scorer="sadeh", show=interrupt)
    run_command(ward)
    assert finals_of(ward.rows("w1")) == file_finals(epochs, "sadeh")
    with ward.context.read() as tx:
        (repair,) = repairs_of(tx.db, "oak", "w1")
    assert repair.since <= epochs[100].time


def test_a_device_moved_meanwhile_stops_it(ward):
    ward.enrol("ann", "w1")
    send(ward, "w1", simulated_epochs(900))
    with pytest.raises(ConflictError, match="run it again"):
        rescore(ward, "ann", show=lambda _: ward.enrol("bob", "w1", START + 6000))
    rescore(ward, "ann")
    close(ward, "ann")
    assert finals_of(ward.rows("ann")) == file_finals(simulated_epochs(900)[:100])


def test_nights_and_rhythms_are_made_anew_also_after_a_discharge(ward):
    epochs, scorers = (
        epochs_of([count_at("steady", minute) for minute in range(2700)]),
        {"scorer": "sadeh", "rest_scorer": "sadeh+median-cascade"},
    )
    ward.enrol("ann", "w1", **scorers)
    send_with_late_part(ward, epochs, slice(100, 500))
    report = file_report(epochs, *scorers.values())

    def stored():
        with ward.context.read() as tx:
            key = subject_of(ward, "ann").key
            nights = [night for night in summaries.read_nights(tx.db, key) if night.final]
            return nights, summaries.read_rhythms(tx.db, key)

    assert not stored()[0][0].valid
    rescore(ward, "ann")
    nights, rhythms = stored()
    assert nights[0].valid
    assert (nights, rhythms) == (report.nights[: len(nights)], report.rhythms[:-1])
    ward.do(enrolment.discharge, "ann")
    rescore(ward, "ann")
    assert stored() == (report.nights, report.rhythms)


def off_wrist(first, minutes):
    return [Epoch(START + 60 * n, 60, 0, True) for n in range(first, first + minutes)]


def worn(first, minutes):
    return epochs_of([100] * minutes, start=START + 60 * first)


@pytest.mark.parametrize("staff_did", ["acknowledge", "resolve"])
def test_an_alert_that_moves_is_not_opened_again(new_ward, staff_did):
    ward = new_ward(silent_minutes=10_000)
    send_with_late_part(ward, worn(0, 60) + off_wrist(60, 600), slice(60, 120))
    (alert,) = ward.alerts()
    with ward.context.write() as tx:
        lifecycle.act(tx, alert.id, staff_did)
    before = ward.alerts(unresolved=False), ward.outbox()
    assert rescore(ward).changed_finals >= 60  # so the spell is now an hour longer
    send(ward, "w1", off_wrist(660, 120), size=30)
    assert (ward.alerts(unresolved=False), ward.outbox()) == before


def test_what_the_late_data_shows_pages_nobody(new_ward):
    ward = new_ward(silent_minutes=10_000)
    epochs = worn(0, 60) + off_wrist(60, 400) + worn(460, 100) + off_wrist(560, 400)
    send(ward, "w1", worn(0, 60))
    send(ward, "w1", epochs[-20:])
    close(ward, "w1")
    send(ward, "w1", epochs[60:-20])
    rescore(ward)
    # The spell that has ended gets no alert. The one that lasts shows on the page.
    (alert,) = ward.alerts(unresolved=False)
    assert (alert.state, alert.from_history, alert.raised_at > epochs[560].time) == (
        "open",
        True,
        True,
    )
    assert ward.outbox() == []


def test_an_alert_that_the_late_data_disproves_is_resolved(new_ward):
    ward = new_ward(silent_minutes=10_000)
    epochs = off_wrist(0, 100) + worn(100, 60) + off_wrist(160, 100)
    ward.restart(alerts={"off_wrist_minutes": 120})
    send_with_late_part(ward, epochs, slice(100, 160))
    assert [alert.kind for alert in ward.alerts()] == ["off_wrist"]
    rescore(ward)
    assert ward.alerts() == []
    assert [notice["type"] for notice in ward.notices()] == ["alert.opened", "alert.resolved"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--subject", "nobody"], "no subject 'nobody'"),
        (["--subject", ""], "no subject ''"),
        (["--site", "elm"], "no site 'elm'"),
        (["--scorer", "nonesuch"], "unknown scorer"),
        (["--since", "March"], "not a date"),
    ],
)
def test_bad_input_is_named(ward, arguments, message):
    send(ward, "w1", epochs_of([1]))
    with pytest.raises(InputError, match=message):
        run_command(ward, *arguments)
