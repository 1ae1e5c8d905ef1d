"""What each panel would draw, from real InfluxDB filled by the real service.

Expected values come from what was published, or from the service's API, which reads the journal.
"""

import re
from collections import defaultdict
from datetime import datetime, timedelta
from itertools import groupby, pairwise
from operator import mul
from pathlib import Path
from statistics import fmean

import pytest

from tests.support.browser import chromium
from tests.support.filled_home import (
    DAY,
    OLD_ALERT,
    SCRIPT,
    SITE_ALERT,
    SLASH,
    UNIT,
    ZOE,
    filled_home,
)
from tests.support.grafana import ROOT, Screen, board, grafana_library, table_page

WORDS = {"sleep": "Asleep", "wake": "Awake", "off_wrist": "Off wrist", "missing": "No data"}
ZOE_KEY, SCRIPT_KEY = ("north", "r1"), ("south", "r1")
NOON_TO_NOON = [f"{hour:02}" for hour in (*range(12, 24), *range(12))]
both_residents = pytest.mark.parametrize("key", [ZOE_KEY, SCRIPT_KEY], ids=["north", "south"])


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    with filled_home(tmp_path_factory.mktemp("home")) as filled:
        yield filled


@pytest.fixture(scope="module", params=["12", "13"])
def screen(request, home):
    with grafana_library(request.param) as library:

        def show(name, key=None, later=0, **options):
            options |= dict(zip(("site", "subject"), key, strict=True)) if key else {}
            return Screen(name, library, home.influx, home.now + later, home.zone.key, **options)

        yield show


def pick(rows, *columns):
    return [tuple(row[column] for column in columns) for row in rows]


def moment(text):
    return int(datetime.fromisoformat(text).timestamp()) * 1000


def day_at(home, date, hour):
    return int(datetime.fromisoformat(date).replace(hour=hour, tzinfo=home.zone).timestamp()) * 1000


def drawn(line):
    return {x: value for x, value in line.items() if value is not None}


def rest_word(epoch, track):
    state = epoch[track]
    return {"1": "Resting", "0": "Up"}.get(epoch[f"rest_{track}"]) or WORDS.get(state)


def test_the_ward_shows_who_is_here_by_name_as_typed(screen):
    assert pick(screen("ward").table("Now"), "Resident", "Room", "Sleep", "Site", "ID") == [
        (SCRIPT, "2", "Off wrist", "south", "r1"),
        (SLASH, "3", "No recent data", "north", "stale"),
        ("Hourly", "6", "Awake", "south", "hourly"),
        ("Mary", "-", "Awake", "north", "mary1"),
        ("Mary", "-", "Off wrist", "north", "mary2"),
        ("No Device Yet", "5", "No recent data", "north", "new"),
        (ZOE, "007", "Awake", "north", "r1"),
    ]
    assert screen("ward").table("Now")[-1]["Rest"] == "Up"


@pytest.mark.parametrize("title", ["Now", "Last night"])
def test_each_name_links_to_that_resident(screen, title):
    ids = pick(screen("ward").table(title), "Site", "ID")
    assert [row["Resident"] for row in screen("ward").table(title, "links")] == [
        f"/d/{board('resident')['uid']}?var-site={site}&var-subject={each}" for site, each in ids
    ]


def test_the_pickers_tell_sites_and_namesakes_apart(screen):
    for name in ("ward", "resident", "operations"):
        assert screen(name).choices("site") == {"north": "north", "south": "south"}
    assert screen("resident", site="south").choices("subject") == {
        "r1": "<script> (room 2) · south/r1",
        "hourly": "Hourly (room 6) · south/hourly",
        "away": "In Hospital (room 7) · south/away",
    }
    north = screen("resident", site="north").choices("subject")
    assert sorted(north) == ["gone", "gone-spare1", "mary1", "mary2", "new", "r1", "stale"]
    assert north["stale"] == f"{SLASH} (room 3) · north/stale"
    assert pick(screen("ward", site="south").table("Now"), "Resident") == [(SCRIPT,), ("Hourly",)]
    assert screen("ward", site=["north", "south"]).table("Now") == screen("ward").table("Now")
    assert screen("ward", site="no.*/'").table("Now") == []


def test_a_unit_shows_those_who_are_in_it_now_and_the_alerts_of_whole_sites(screen):
    assert screen("ward").choices("unit") == {UNIT: UNIT}
    unit = screen("ward", unit=UNIT)
    for title in ("Now", "Last night"):
        assert pick(unit.table(title), "Resident", "Unit") == [(ZOE, UNIT)]
    assert list(unit.lines("Resting and up, last 24 hours")) == [f"{ZOE} (room 007) · north/r1"]
    assert {row["Resident"] for row in unit.table("Open alerts")} == {ZOE, "Whole site"}
    assert unit.table("Away") == []


def test_someone_away_is_listed_apart_from_a_missing_watch(screen):
    assert pick(screen("ward").table("Away"), "Resident", "Room") == [("In Hospital", "7")]
    for key, presence in ((("south", "away"), "Away"), (ZOE_KEY, "Here")):
        assert pick(screen("resident", key).table("Now"), "Presence") == [(presence,)]
    assert [text for _, text in screen("resident", ("south", "away")).marks("Away")] == ["Away"]


def test_an_hourly_device_is_current_until_its_report_is_a_quarter_of_an_hour_late(screen, home):
    key = "south", "hourly"
    end = home.recordings[key][-1].time + 60
    in_time, late = (screen("resident", key, later=end + 60 * n - home.now) for n in (74, 76))
    as_of = f"{datetime.fromtimestamp(end, home.zone):%H:%M}"
    assert pick(in_time.table("Now"), "Sleep", "As of") == [("Awake", as_of)]
    assert in_time.draw("Wearables") == ["Readings are arriving"]
    assert "Sleep" not in late.table("Now")[0]
    assert late.draw("Wearables") == ["NO READINGS for 15 min"]
    # Just after a report, both measurements hold the state.
    fresh = screen("resident", key, later=end - home.now)
    assert (len(fresh.table("Now")), fresh.draw("Wearables")) == (1, ["Readings are arriving"])


def test_events_are_listed_as_typed_and_their_marks_hold_no_typed_text(screen, home):
    day = str(datetime.fromtimestamp(home.now - DAY, home.zone).date())
    page, noon = screen("resident", ZOE_KEY), day_at(home, day, 12)
    assert pick(page.table("Events"), "When", "Event", "Note") == [
        (day, "Fall", "=1+1"),
        (day, "Room move", SCRIPT),
    ]
    assert page.marks("Events") == [(noon, "Room move"), (noon + 1, "Fall")]
    assert screen("resident", SCRIPT_KEY).table("Events") == []


def test_open_alerts_are_those_that_the_service_has_open(screen, home):
    words = {"open": "New", "snoozed": "Snoozed"}
    rows = screen("ward").table("Open alerts")
    assert sorted(pick(rows, "Site", "ID", "Alert", "What")) == sorted(
        (alert["site"], alert["subject"] or "-", words[alert["state"]], alert["message"])
        for alert in home.open_alerts
    )
    assert not {"gone", "stale"} & {row["ID"] for row in rows}
    by_message = {row["What"]: row for row in rows}
    assert by_message[SITE_ALERT]["Resident"] == "Whole site"
    severities = {alert["message"]: alert["severity"].title() for alert in home.open_alerts}
    shown = [row["Severity"] for row in rows]
    assert shown == [severities[row["What"]] for row in rows]
    assert shown == sorted(shown, key=["Urgent", "Warning", "Notice"].index)
    assert by_message[SITE_ALERT]["Severity"] == "Urgent"
    oldest = [row for row in rows if row["Severity"] == "Warning"][-1]
    assert (oldest["What"], oldest["Resident"]) == (OLD_ALERT, ZOE)
    raised = datetime.fromisoformat(home.open_alerts[-1]["raised_at"])
    assert oldest["Since"] == f"{raised:%a %-d %b %H:%M}"
    assert (ZOE, "Snoozed") in pick(rows, "Resident", "Alert")

    hers = [row for row in rows if row["Resident"] == ZOE]
    assert screen("resident", ZOE_KEY).table("Open alerts") == hers
    assert screen("resident", ("north", "stale")).table("Open alerts") == []
    assert screen("resident", ("north", "new")).table("Open alerts") == []
    assert sorted(row["What"] for row in screen("operations").table("Device alerts")) == sorted(
        alert["message"] for alert in home.open_alerts if alert["category"] == "device"
    )


def test_the_day_strip_has_a_row_for_each_resident_and_leaves_gaps(screen, home):
    strip = screen("ward").lines("Resting and up, last 24 hours", "texts")
    labels = {
        "<script> (room 2) · south/r1": SCRIPT_KEY,
        f"{SLASH} (room 3) · north/stale": ("north", "stale"),
        "Hourly (room 6) · south/hourly": ("south", "hourly"),
        "Mary · north/mary1": ("north", "mary1"),
        "Mary · north/mary2": ("north", "mary2"),
        f"{ZOE} (room 007) · north/r1": ZOE_KEY,
    }
    assert list(strip) == list(labels)
    start = home.now - DAY
    for label, key in labels.items():
        expected = dict.fromkeys(range(start // 600 * 600_000, home.now * 1000 + 1, 600_000))
        for time, epoch in home.api[key].epochs.items():
            if time >= start:
                expected[time // 600 * 600_000] = rest_word(epoch, "provisional")
        assert list(strip[label].items()) == list(expected.items())
    assert {"Resting", "Up"} <= set(strip[f"{ZOE} (room 007) · north/r1"].values())
    (frame,) = screen("ward").draw("Resting and up, last 24 hours")
    assert frame[0]["type"] == "time"


def test_last_night_stands_beside_the_usual(screen, home):
    rows = {(row["Site"], row["ID"]): row for row in screen("ward").table("Last night")}
    yesterday = datetime.fromtimestamp(home.now, home.zone).date() - timedelta(days=1)
    for key, name in ((ZOE_KEY, ZOE), (SCRIPT_KEY, SCRIPT)):
        night = home.api[key].nights[-1]
        assert rows[key] == {
            "Resident": name,
            "Room": rows[key]["Room"],
            "Unit": UNIT if key == ZOE_KEY else "-",
            "Night of": yesterday.isoformat(),
            "To bed": night["bed_time"][11:16],
            "Got up": night["get_up_time"][11:16],
            "Slept": f"{night['total_sleep_minutes'] / 60 + 1e-9:.1f} hours",
            "Usually sleeps": f"{night['usual']['total_sleep_minutes'] / 60 + 1e-9:.1f} hours",
            "Awake in the night": f"{night['waso_minutes']} min",
            "Usually awake": f"{night['usual']['waso_minutes']} min",
            "Status": "Final",
            "Not reliable because": "-",
            "Site": key[0],
            "ID": key[1],
        }
    assert ("north", "gone") not in rows
    assert pick([rows["north", "new"]], "Night of", "Slept") == [("-", "-")]


def test_a_provisional_night_is_shown_until_the_final_one_replaces_it(screen, home):
    night = home.api["north", "stale"].nights[-1]
    shown = (night["date"], night["get_up_time"][11:16])
    newest = screen("resident", ("north", "stale")).table("Nights")[0]
    assert pick([newest], "Night of", "Got up", "Status") == [(*shown, "Provisional")]
    ward = screen("ward").table("Last night")
    assert (SLASH, *shown, "Provisional") in pick(ward, "Resident", "Night of", "Got up", "Status")

    where = f"site = 'north' AND subject = 'r1' AND \"date\" = '{night['date']}'"
    assert len(home.influx.query(f"SELECT valid FROM night, night_provisional WHERE {where}")) == 2
    assert screen("resident", ZOE_KEY).table("Nights")[0]["Status"] == "Final"
    assert [row["Resident"] for row in ward].count(ZOE) == 1


def test_nothing_stale_is_shown_as_current_once_the_service_stops(screen):
    for name, key in (("ward", None), ("resident", ZOE_KEY), ("operations", None)):
        assert screen(name, key).draw("Sleepward") == ["Running"]
        assert screen(name, key).draw("Wearables") == ["Readings are arriving"]
        assert screen(name, key, later=180).draw("Sleepward")[0].startswith("OUT OF DATE")
        assert screen(name, key, later=1200).draw("Wearables") == ["NO READINGS for 15 min"]
    assert screen("resident", ("north", "stale")).draw("Wearables") == ["NO READINGS for 15 min"]

    later = screen("ward", later=3600)
    assert [set(row) for row in later.table("Now")] == [
        {"Resident", "Room", "Unit", "Site", "ID"}
    ] * 7
    for line in later.lines("Resting and up, last 24 hours").values():
        assert list(line.values())[-5:] == [None] * 5
    assert {
        row["Night of"]
        for row in screen("ward", later=DAY).table("Last night")
        if "Night of" in row
    } == set()
    assert screen("operations", later=180).draw("Watched") == ["Unknown"]
    assert len(screen("operations", later=3600).table("No reading for 15 minutes")) == 7


def test_a_count_of_zero_turns_a_banner_red(screen):
    """That is how InfluxDB 3 before 3.4 answers a count over no rows."""
    ward = screen("ward")
    for title, words in (("Sleepward", "OUT OF DATE"), ("Wearables", "NO READINGS")):
        request = ward.request(title)
        request["frames"][0]["fields"][1]["values"] = [0]
        assert ward.library(**request)[0].startswith(words)


def test_a_resident_page_is_headed_by_that_resident(screen):
    for key, shown in ((ZOE_KEY, (ZOE, "Awake")), (SCRIPT_KEY, (SCRIPT, "Off wrist"))):
        assert pick(screen("resident", key).table("Now"), "Resident", "Sleep") == [shown]
    assert screen("resident", ("north", "gone")).table("Now")[0]["Resident"] == "Gone Home"
    assert screen("resident", ("north", "gone")).table("Nights")


@pytest.mark.parametrize("key", [ZOE_KEY, SCRIPT_KEY, ("north", "stale")], ids="/".join)
def test_tonight_shows_provisional_and_final_states_apart(screen, home, key):
    lines = screen("resident", key).lines("Today and tonight", "texts")
    epochs = {
        time // 60 * 60_000: epoch
        for time, epoch in home.api[key].epochs.items()
        if time >= home.now - DAY
    }
    for track in ("provisional", "final"):
        sleep = {time: WORDS.get(epoch[track]) for time, epoch in epochs.items()}
        assert drawn(lines[f"Sleep, {track}"]) == drawn(sleep)
        rest = {time: rest_word(epoch, track) for time, epoch in epochs.items()}
        known = {t: word for t, word in rest.items() if epochs[t][f"rest_{track}"]}
        shown = drawn(lines.get(f"Rest, {track}", {}))
        assert {t: word for t, word in shown.items() if word in ("Resting", "Up")} == known
    if key[1] == "stale":
        ends = [time for time in lines["Sleep, provisional"] if time > max(epochs)]
        assert ends[0] == max(epochs) + 120_000
        assert lines["Sleep, provisional"][ends[0]] is None


@both_residents
def test_the_actogram_has_the_mean_of_each_hour_from_noon_to_noon(screen, home, key):
    bins = defaultdict(list)
    for sent in home.recordings[key]:
        epoch = home.api[key].epochs[sent.time]
        is_worn = (epoch["final"] or epoch["provisional"]) in ("sleep", "wake")
        bins[sent.time // 600 * 600] += [sent.count] * is_worn
    if home.recordings[key][-1].time % 600 < 540:
        del bins[max(bins)]  # still filling
    expected = defaultdict(lambda: defaultdict(list))
    for start, counts in bins.items():
        local = datetime.fromtimestamp(start, home.zone)
        since_noon = local - timedelta(hours=12)
        if counts:
            expected[since_noon.date().isoformat()][since_noon.hour].append(fmean(counts))

    ((days, *hours),) = screen("resident", key).draw("Actogram")
    assert (days["name"], days["texts"]) == ("Night of", sorted(expected))
    assert [hour["name"] for hour in hours] == NOON_TO_NOON
    for row, day in enumerate(days["texts"]):
        cells = drawn({at: hour["values"][row] for at, hour in enumerate(hours)})
        means = {hour: fmean(values) for hour, values in expected[day].items()}
        assert cells == pytest.approx(means, abs=0.006)
        dashes = [at for at, hour in enumerate(hours) if hour["texts"][row] == "-"]
        assert dashes == [hour for hour in range(24) if hour not in means]


def test_grafanas_table_draws_the_actogram_with_readable_hours(home, tmp_path):
    address = table_page(tmp_path)
    request = Screen(
        "resident", None, home.influx, home.now, home.zone.key, site="north", subject="r1"
    ).request("Actogram")
    with chromium() as browser:
        for width, mode, least in ((1320, "dark", 24), (1000, "light", 18), (390, "dark", 5)):
            page = browser.new_page(viewport={"width": width, "height": 480})
            page.goto(address)
            page.evaluate("request => drawTable(request)", request | {"mode": mode})
            page.get_by_role("gridcell").first.wait_for()
            page.screenshot(path=tmp_path / f"actogram-{width}.png")
            headings = page.get_by_role("columnheader")
            hours = [text.strip() for text in headings.all_inner_texts()[1 : least + 1]]
            assert hours == NOON_TO_NOON[:least]
            assert headings.nth(least).bounding_box()["x"] < width
            is_cut = "h => [...h.querySelectorAll('*')].some(e => e.scrollWidth > e.clientWidth)"
            assert not any(heading.evaluate(is_cut) for heading in headings.all())
            shades = page.get_by_role("gridcell").evaluate_all(
                "cells => cells.map(c => [c.innerText.trim(), getComputedStyle(c).backgroundColor])"
            )
            worn = {shade for text, shade in shades if text.isdigit()}
            assert len(worn) > 5
            assert not worn & {shade for text, shade in shades if text == "-"}


@both_residents
def test_each_night_is_listed_once_and_only_reliable_ones_are_charted(screen, home, key):
    nights, page = home.api[key].nights, screen("resident", key)
    measures = {
        "Night of": "date",
        "Slept (min)": "total_sleep_minutes",
        "Awake in the night (min)": "waso_minutes",
        "Time to fall asleep (min)": "latency_minutes",
        "Efficiency (%)": "efficiency_percent",
        "Awakenings": "awakenings",
        "Naps (min)": "nap_minutes",
        "Worn (%)": "coverage_percent",
        "Not reliable because": "invalid_reason",
    }
    assert len(nights) >= 8
    assert pick(page.table("Nights", "values"), *measures) == pick(nights, *measures.values())[::-1]
    assert pick(page.table("Nights"), "To bed", "Got up", "Status") == [
        (
            (night["bed_time"] or "")[11:16] or "-",
            (night["get_up_time"] or "")[11:16] or "-",
            "Final" if night["final"] else "Provisional",
        )
        for night in reversed(nights)
    ]

    good = {day_at(home, n["date"], 18): n for n in nights if n["valid"] and n["final"]}
    assert {name: drawn(line) for name, line in page.lines("Sleep, night by night").items()} == {
        "Slept": {at: night["total_sleep_minutes"] for at, night in good.items()},
        "Usually sleeps": {
            at: n["usual"]["total_sleep_minutes"] for at, n in good.items() if n["usual"]
        },
        "Awake in the night": {at: night["waso_minutes"] for at, night in good.items()},
        "Naps": drawn({at: night["nap_minutes"] for at, night in good.items()}),
    }
    if key == ZOE_KEY:
        assert any(not night["valid"] for night in nights[1:])
        inside = page.lines("Sleep, night by night")["Slept"]
        assert None in [value for at, value in inside.items() if min(good) < at < max(good)]


TRENDS = {
    "Strength of the daily rhythm": {
        "Interdaily stability": "interdaily_stability",
        "Intradaily variability": "intradaily_variability",
        "Relative amplitude": "relative_amplitude",
    },
    "Regularity of sleep": {
        "Sleep regularity index": "sleep_regularity_index",
        "Worn (%)": "coverage_percent",
    },
    "Activity (counts a minute)": {
        "Most active 10 h": "m10_counts",
        "Least active 5 h": "l5_counts",
    },
    "Timing (hour of the day)": {
        "Least active 5 h begin": "l5_onset_clock_minutes",
        "Most active 10 h begin": "m10_onset_clock_minutes",
        "Peak of activity": "acrophase_clock_minutes",
    },
}


@both_residents
def test_rhythm_trends_are_the_services_own_figures(screen, home, key):
    for title, measures in TRENDS.items():
        lines = screen("resident", key).lines(title)
        assert list(lines) == list(measures)
        for name, measure in measures.items():
            per = 60 if measure.endswith("clock_minutes") else 1
            days = drawn({day_at(home, r["date"], 12): r[measure] for r in home.api[key].rhythms})
            assert days
            assert drawn(lines[name]) == pytest.approx({at: x / per for at, x in days.items()})


def test_each_alert_is_one_annotation_at_the_time_it_was_raised(screen, home):
    alerts = home.api[ZOE_KEY].alerts
    assert len(alerts) >= 2
    assert sorted(screen("resident", ZOE_KEY).marks("Alerts")) == sorted(
        (moment(alert["raised_at"]), alert["message"]) for alert in alerts
    )


def test_operations_accounts_for_all_that_was_sent(screen, home):
    page = screen("operations", since="30m")
    assert page.draw("Watched") == ["8"]
    assert page.draw("Silent devices") == ["0"]
    # Two were sent, but on a loaded machine the broker may deliver one again.
    (rejected,) = map(int, page.draw("Rejected messages, ever"))
    assert 2 <= rejected <= home.rejected
    reports = home.influx.query("SELECT * FROM service")
    assert page.draw("Waiting to go out") == [str(reports[-1]["outbox_entries"])]
    assert pick(page.table("No reading for 15 minutes"), "Resident") == [
        (SLASH,),
        ("No Device Yet",),
    ]

    assert {name: sum(line.values()) for name, line in page.lines("Rejects").items()} == {
        "Messages rejected": rejected,
        "Epochs too late": 0,
        "Epochs clashing": 0,
        "Deliveries refused": 0,
    }
    totals = {
        "Stored": sum(map(len, home.recordings.values())),
        "Made final": home.made_final,
    }
    rates = page.lines("Epochs a minute")
    for name, total in totals.items():
        times = [reports[0]["time"] // 10 * 10_000, *rates[name]]
        minutes = [(end - start) / 60_000 for start, end in pairwise(times)]
        assert sum(map(mul, rates[name].values(), minutes)) == pytest.approx(total)

    worst = {
        name: max(page.lines(f"Lag to {name}")["Worst"].values())
        for name in ("provisional", "final")
    }
    assert 0 < worst["provisional"] < home.now - reports[0]["time"]
    # The oldest backlog came in messages of a day each.
    assert 7 * DAY < worst["final"] < 9 * DAY + 3600
    assert screen("operations").lines("Lag to final").keys() == {"Worst"}


def test_no_panel_is_left_out_of_these_tests():
    source = Path(__file__).read_text().replace('f"Lag to {name}"', '"Lag to provisional"')
    for name in ("ward", "resident", "operations"):
        assert [p["title"] for p in board(name)["panels"] if f'"{p["title"]}"' not in source] == []


def test_changes_in_quick_succession_are_separate_points(home):
    # The first request made the subject and named it, in one transaction.
    points = home.influx.query("SELECT display_name FROM subject WHERE subject = 'mary1'")
    # A periodic job writes everyone's name again, which can fall between any two changes.
    names = [name for name, _ in groupby(point["display_name"] for point in points)]
    assert names == ["mary1", "Misspelt", "Mary"]


def test_the_schema_page_lists_exactly_what_is_written(home):
    page = (ROOT / "docs/operations/influxdb.md").read_text()
    documented = {}
    for heading, body in re.findall(r"^### (.*)\n((?:(?!#).*\n)*)", page, re.MULTILINE):
        tags = re.search(r"Tags: (.*?)\.", f"{body} Tags: `site`, `subject`.")[1]
        columns = dict.fromkeys(re.findall(r"`(\w+)`", tags), "tag")
        for names, kind in re.findall(r"^\| (`.*?) \| (\w+) \|", body, re.MULTILINE):
            columns |= dict.fromkeys(re.findall(r"`(\w+)`", names), kind)
        documented |= dict.fromkeys(re.findall(r"`(\w+)`", heading), columns)

    written = {}
    for name in (row["name"] for row in home.influx.query("SHOW MEASUREMENTS")):
        tags, fields = (
            home.influx.query(f'SHOW {of} KEYS FROM "{name}"') for of in ("TAG", "FIELD")
        )
        written[name] = {row["tagKey"]: "tag" for row in tags}
        written[name] |= {row["fieldKey"]: row["fieldType"] for row in fields}
    assert written.keys() == documented.keys()
    # Twins share a table, and a field that is mostly empty may have come up in only one of them.
    for twins in (("night", "night_provisional"), ("alert", "alert_state")):
        written |= dict.fromkeys(twins, written[twins[0]] | written[twins[1]])
    assert written == documented
