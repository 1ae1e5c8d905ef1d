"""Importing history, and `convert`."""

import zlib
from collections import Counter
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
from typer.testing import CliRunner

from ingest.messages.epochs import message_body
from sleepward.cli import app
from sleepward.residents import backfill, enrolment, history_import
from sleepward.runtime.context import scoring_of
from storage.influx.schema import CHANNEL
from storage.tables.progress import get_checkpoint
from storage.tables.subjects import find_subject
from storage.tables.summaries import read_nights
from stream_scoring.epochs import Epoch
from stream_scoring.errors import ConflictError, InputError
from stream_scoring.offline.recording import Recording, score_recording
from tests.support import device_files
from tests.support.servers import rows_of, wait_for
from tests.support.streams import START, epochs_of

DAY = 86_400
NOON = START // DAY * DAY - DAY // 2  # of the day before the ward's clock


def days(first, last):
    """From noon to noon, counted from NOON. Asleep from 23:00 to 07:00 UTC."""
    times = range(NOON + first * DAY, NOON + last * DAY, 60)
    asleep = {*range(7), 23}
    return [
        Epoch(time, 60, (time % 1200 == 0) * 9 if time % DAY // 3600 in asleep else 900 + time % 97)
        for time in times
    ]


@pytest.fixture
def ward(new_ward, monkeypatch):
    monkeypatch.setattr("sleepward.runtime.context.time.sleep", lambda _: None)
    ward = new_ward(settle_seconds=60, mqtt_publish=True)
    ward.enrol("anna", "band", since=NOON - 30 * DAY)
    return ward


def load(ward, epochs):
    return history_import.import_recording(ward.context, "oak", "anna", Recording(epochs))


def nights(ward):
    with ward.context.read() as tx:
        return [
            night for night in read_nights(tx.db, find_subject(tx.db, "anna").key) if night.valid
        ]


def state(ward):
    with ward.context.read() as tx:
        key = find_subject(tx.db, "anna").key
        return (
            ward.rows("anna"),
            nights(ward),
            ward.alerts(False),
            get_checkpoint(tx.db, "monitors", key),
        )


def finals(ward):
    return [(row.time, row.final, row.rest_final) for row in ward.rows("anna")]


def finals_alone(ward, epochs):
    scored = score_recording(Recording(epochs), scoring_of(ward.context.settings, "oak"))
    return list(zip((epoch.time for epoch in epochs), *scored.final.tolist(), strict=True))


def test_an_import_gives_the_finals_of_the_file_and_can_be_repeated(ward):
    epochs = days(-3, -1)
    epochs += epochs_of([0, 40, None] * 50, seconds=30, start=epochs[-1].time + 90)
    assert load(ward, epochs).epochs["new"] == len(epochs)
    assert finals(ward) == finals_alone(ward, epochs)
    before = state(ward)
    assert +load(ward, epochs).epochs == {"duplicate": len(epochs)}
    assert state(ward) == before


def test_nobody_is_told_of_a_file_that_ends_now(ward):
    unworn = [epoch._replace(count=None, off_wrist=True) for epoch in days(0, 1)[:400]]
    ward.now = unworn[-1].time + 60
    load(ward, days(-1, 0) + unworn)
    assert [alert.from_history for alert in ward.alerts()] == [True]
    assert ward.outbox() == ward.outbox("mqtt") == []


@pytest.mark.parametrize("gap_days", [2, 3000])
def test_the_first_live_finals_wait_a_minute_and_baselines_are_ready(ward, gap_days):
    load(ward, days(-8 - gap_days, -gap_days))
    live = days(0, 2)[30:]
    ward.now = live[-1].time + 60
    ward.send("band", live)
    ward.wait(1)
    rows = {row.time: row for row in ward.rows("anna")}
    assert all(rows[epoch.time].final is not None for epoch in live[:-10])
    assert len(rows) == 8 * 1440 + len(live)
    first_live_night = next(night for night in nights(ward) if night.bed_time > live[0].time)
    assert first_live_night.usual.days == 8
    with ward.context.read() as tx:
        assert len(read_nights(tx.db, find_subject(tx.db, "anna").key)) < 15


def test_a_hole_in_the_live_data_that_follows_has_its_grace_again(ward):
    load(ward, days(-1, 0))
    live = days(0, 1)
    for part in (live[10:100], live[110:200]):
        ward.send("band", part)
        ward.wait(2)
    assert ward.rows("anna")[-50].final is None


def test_history_older_than_the_live_epochs_becomes_their_baseline(ward):
    ward.now += DAY
    ward.send("band", days(0, 2))
    ward.wait(1)
    live, sent = ward.rows("anna"), (ward.outbox(), ward.outbox("mqtt"))
    assert nights(ward)[0].usual is None

    older = days(-8, 1)
    outcome = load(ward, older)
    assert +outcome.epochs == {"new": 8 * 1440, "duplicate": 1440}
    assert ward.rows("anna")[8 * 1440 :] == live
    assert finals(ward)[: 8 * 1440] == finals_alone(ward, older)[: 8 * 1440]
    assert len(nights(ward)) == outcome.valid_nights == 10
    assert nights(ward)[8].usual is not None
    assert (ward.outbox(), ward.outbox("mqtt")) == sent


def test_older_history_reaches_influxdb_too(ward):
    ward.restart(influx="http://127.0.0.1:9")
    sent = []
    for first in (-1, -2):
        load(ward, days(first, first + 1))
        sent.append(b"\n".join(map(zlib.decompress, ward.outbox(CHANNEL))).splitlines())
    kinds = [
        Counter(point.split(b",")[0] for point in points)
        for points in (sent[0], sent[1][len(sent[0]) :])
    ]
    assert set(kinds[0]) <= set(kinds[1])
    assert kinds[0].most_common(1) == kinds[1].most_common(1)


def test_files_may_come_in_any_order(ward):
    for first in (-2, -6, -4):
        assert +load(ward, days(first, first + 2)).epochs == {"new": 2 * 1440}
    assert [row.time for row in ward.rows("anna")] == [epoch.time for epoch in days(-6, 0)]
    assert len(nights(ward)) == 6


def test_an_interrupted_import_is_finished_by_the_next(ward, monkeypatch):
    load(ward, days(-1, 0))
    with monkeypatch.context() as patch:
        patch.delattr(backfill, "adopt")
        with pytest.raises(AttributeError):
            load(ward, days(-4, -1))
    assert len(nights(ward)) == 1
    assert load(ward, days(-4, -1)).valid_nights == 4


def test_a_file_fills_an_open_hole_but_is_late_for_one_given_up(ward):
    epochs = days(0, 1)
    ward.send("band", epochs[:100])
    ward.wait(1)
    ward.send("band", epochs[110:200])
    ward.wait(7 * 60)
    ward.send("band", epochs[220:300])
    changed = [epochs[0]._replace(count=1), *epochs[1:250]]
    assert +load(ward, changed).epochs == {"new": 20, "late": 10, "clashing": 1, "duplicate": 219}
    assert ward.rows("anna")[280].final is not None


def test_whose_history_it_is(ward):
    assert history_import.import_target(ward.context, "anna") == ("oak", "anna")
    assert history_import.import_target(ward.context, "elm/ben") == ("elm", "ben")
    with pytest.raises(ConflictError, match="band is a device"):
        history_import.import_target(ward.context, "band")
    ward.do(enrolment.discharge, "anna")
    with pytest.raises(ConflictError, match="discharged"):
        load(ward, days(-1, 0))


def test_a_devices_file_goes_in_beside_a_running_service(serve, tmp_path):
    service, path = serve(), tmp_path / "old.awd"
    now = datetime.now(UTC).replace(second=0, microsecond=0)
    path.write_text(device_files.awd(device_files.made_up_counts(2000), now - timedelta(days=3)))
    said = service.run("import", path, "--subject", "anna", "--timezone", "UTC")
    assert "Imported 2,000 epochs for default/anna" in said.stdout

    live = epochs_of([500] * 300, start=int(now.timestamp()) - 300 * 60)
    service.publish([("sleepward/default/anna/epochs", message_body(live))])
    wait_for(lambda: service.metric("epochs_final_total") > 2000)
    exported = rows_of(service.run("export", "--subject", "anna").stdout)
    assert exported[:2000] == rows_of(service.run("score", path, "--timezone", "UTC").stdout)


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda command: CliRunner().invoke(app, command, catch_exceptions=False).stdout


def test_convert_prints_a_plain_recording_that_reads_back_the_same(run):
    Path("a").write_text(device_files.actiware([None, 5, 200], language="dutch"))
    printed = run("convert a --labels")
    assert printed.splitlines() == [
        "time,count,off_wrist,marker,light,vendor_sleep,rest",
        "2026-03-04T23:50:00+01:00,,1,,,,",
        "2026-03-04T23:51:00+01:00,5,0,0,12.5,1,1",
        "2026-03-04T23:52:00+01:00,200,0,1,12.5,0,0",
    ]
    Path("b").write_text(printed)
    assert rows_of(run("convert b --labels")) == rows_of(printed)


@pytest.mark.parametrize(
    "command",
    [
        *("convert", "score", "report", "evaluate"),
        *("replay --device a", "import --subject a"),
    ],
)
def test_every_command_takes_the_file_options(run, command):
    Path("a").write_text("time,count\n13/03/2026 10:00,1\n")
    with pytest.raises(InputError, match="is not a date in the order month, day, year"):
        run(f"{command} a --date-order mdy")
