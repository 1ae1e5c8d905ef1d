"""Today's service carries on from a release's journal. The tests share one."""

import json
import sqlite3
from contextlib import closing
from functools import partial

import httpx
import pytest

from tests.compatibility import observed, stored_home
from tests.compatibility.resumed import LOGIN, resumed, unpack_home
from tests.compatibility.simulated import PASSWORD, iso, message, time_of, write_recording
from tests.compatibility.stored import (
    broken_promises,
    differences,
    finals_of,
    read_json,
    route_of,
    scored_rows,
)
from tests.compatibility.stored_home import END, HOLE, RESIDENTS, STORED, archive_of, read_archive
from tests.compatibility.stored_models import ADAPTIVE
from tests.support.servers import rows_of, wait_for

TOTALS = ("epochs_stored", "epochs_final")


@pytest.fixture(scope="module")
def home(release, run_in, tmp_path_factory):
    """Once the later epochs are scored."""
    with resumed(release, tmp_path_factory.mktemp("home")) as home:
        subjects = list(stored_home.carry_on(home.service, LOGIN))

        def totals():
            return {name: home.service.metric(f"{name}_total") for name in TOTALS}

        def is_settled():
            """A timer releases a refitted scorer's finals, so read both at one moment."""
            home.totals = totals()
            home.tables = {each: scored_rows(home.service.http, each, 0, END) for each in subjects}
            older = [row for rows in home.tables.values() for row in rows[:-180]]
            return all(row["final"] for row in older) and totals() == home.totals

        wait_for(is_settled, "the finals", 60)
        wait_for(home.service.is_idle, "the nights", 60)
        home.run = partial(run_in, home.service.folder)
        yield home


@pytest.fixture(scope="module")
def archives(release):
    return {subject: read_archive(archive_of(release, subject)) for subject in RESIDENTS}


def test_later_finals_equal_those_of_the_release(release, home):
    assert not differences(read_json(release / "later-finals.json.gz"), home.tables)


@pytest.mark.parametrize("subject", RESIDENTS)
def test_stored_states_stay_and_later_ones_have_no_gap(home, archives, subject):
    rows = {row["time"]: row for row in home.tables[subject]}
    assert list(rows) == [iso(minute) for minute in range(RESIDENTS[subject][0], END)]
    stored = {
        row["time"]: {name: cell for name, cell in row.items() if cell}
        for row in archives[subject]["states.csv"]
        if row["count"]
    }
    assert not list(stored.values())[-1].get("final")
    assert not differences(stored, rows)
    assert all(row["provisional"] not in ("", "missing") for row in rows.values())
    assert all(row["final"] not in ("", "missing") for row in home.tables[subject][:-180])


def test_no_epoch_is_stored_or_made_final_twice(release, home, archives, tmp_path):
    with closing(sqlite3.connect(unpack_home(release, tmp_path) / "data/journal.sqlite3")) as db:
        totals = dict(db.execute("SELECT name, value FROM counters"))
    before = [row for archive in archives.values() for row in archive["states.csv"]]
    before.append({"count": "the first raw epoch", "final": ""})
    after = [row for rows in home.tables.values() for row in rows]
    for name, column in zip(TOTALS, ("count", "final"), strict=True):
        added = sum(bool(row[column]) for row in after) - sum(bool(row[column]) for row in before)
        assert home.totals[name] == totals[name] + added


def test_a_steady_sleeper_keeps_their_nights_and_baseline_and_raises_no_alert(home, archives):
    stored = [night for night in archives["oak/steady"]["nights.csv"] if night["final"] == "1"]
    nights = rows_of(home.service.http.get(f"{route_of('oak/steady')}/nights?format=csv").text)
    assert len(stored) == 5
    assert not differences(stored, nights[: len(stored)])
    assert [night["final"] for night in nights] == ["1"] * 6
    query = "SELECT usual_days FROM night WHERE subject = 'steady' ORDER BY time DESC"
    assert wait_for(lambda: home.influx.query(query), "the night's point")[0]["usual_days"] >= 3
    assert home.service.http.get(f"{route_of('oak/steady')}/alerts").json() == []


def test_alerts_keep_their_state_and_a_snooze_ends(release, home):
    stored = read_json(release / "lists.json.gz")["alerts list"]
    assert {alert["state"] for alert in stored} == {"open", "acknowledged", "snoozed"}
    expected = {alert["id"]: alert["state"].replace("snoozed", "open") for alert in stored}

    def states():
        alerts = home.service.http.get("/api/v1/alerts").json()
        return {alert["id"]: alert["state"] for alert in alerts if alert["id"] in expected}

    wait_for(lambda: states() == expected, "the snooze to end", 30)


def test_what_waited_in_the_outbox_is_delivered(home):
    def opened():
        notices = [json.loads(each.body) for each in home.webhook.received]
        return [notice["title"] for notice in notices if notice["type"] == "alert.opened"][:3]

    wait_for(lambda: len(opened()) == 3, "the notices", 30)
    assert opened() == [f"Simulated {name} (room 12)" for name in ("holed", "formula", "fitted")]
    span = f"time >= {time_of(HOLE[1])}s AND time < {time_of(STORED)}s"
    query = f"SELECT state FROM provisional WHERE subject = 'holed' AND {span}"
    assert len(wait_for(lambda: home.influx.query(query), "the points", 30)) == STORED - HOLE[1]


def test_users_tokens_and_credentials_still_open_what_they_did(home):
    with httpx.Client(base_url=home.service.url, timeout=60, verify=False) as http:
        assert http.get("/api/v1/session").status_code == 401
        token = {"Authorization": f"Bearer {home.logins['viewer_token']}"}
        assert http.get("/api/v1/session", headers=token).json()["role"] == "viewer"
        nurse = http.post("/api/v1/session", json={"name": "nurse", "password": PASSWORD}).json()
        assert (nurse["role"], nurse["sites"]) == ("carer", ["oak"])
    home.service.publish([message("oak/door", 0, 5)], **home.logins["device"])
    wait_for(lambda: scored_rows(home.service.http, "oak/door-watch", 0, 5), "its epochs", 30)


def test_an_unfinished_erasure_can_be_finished(home):
    home.run("erase", "--subject", "oak/erased-watch", "--yes", "--data", "data")
    assert not home.influx.query("SELECT * FROM provisional WHERE subject = 'erased-watch'")


def test_routes_metrics_payloads_and_influxdb_fields_are_kept(release, home):
    today = observed.service_surface(home.run, home.service, home.influx, home.webhook, LOGIN)
    assert not broken_promises(release, today)


@pytest.mark.parametrize("subject", ["oak/formula", "oak/holed", "oak/queued", "elm/fitted"])
def test_at_a_discharge_the_record_equals_that_of_the_whole_file(home, subject, tmp_path):
    first, scorer, rest_scorer = RESIDENTS[subject]
    path = write_recording(tmp_path / "whole.csv", subject, first, END)
    scorers = ("--scorer", scorer or ADAPTIVE, "--rest-scorer", rest_scorer or ADAPTIVE)
    http = home.service.http
    http.post(f"{route_of(subject)}/discharge").raise_for_status()
    whole = rows_of(home.run("score", path, *scorers))
    assert finals_of(scored_rows(http, subject, 0, END)) == finals_of(whole)
    if subject == "elm/fitted":  # whose first night was in the journal, and the second came later
        nights = http.get(f"{route_of(subject)}/nights").json()
        assert [night["final"] for night in nights[:2]] == [True, True]
        assert nights[1] == json.loads(home.run("report", path, "--json", *scorers))["nights"][1]
