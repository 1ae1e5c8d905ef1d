"""InfluxDB, filled by the real service with a small simulated home of awkward cases."""

import json
import time
from contextlib import contextmanager
from datetime import UTC, datetime
from types import SimpleNamespace
from zoneinfo import ZoneInfo

from ingest.messages.epochs import message_body
from sleepward.alerts import lifecycle
from sleepward.demo.simulator import simulated_ward
from sleepward.runtime.context import open_context
from sleepward.settings import Settings
from storage.tables.subjects import find_subject
from stream_scoring.daily.records import Finding
from tests.support.servers import Influx, Service, rows_of, wait_for

DAY = 86_400
ZOE, SCRIPT, SLASH = 'O\'Brien, "Zoë"', "<script>", "Back\\slash · a/b $site\\"
# The id r1 is used at both sites, and two residents share a name.
RESIDENTS = {
    ("north", "r1"): (ZOE, "007"),
    ("south", "r1"): (SCRIPT, "2"),
    ("north", "stale"): (SLASH, "3"),
    ("north", "gone"): ("Gone Home", "4"),
    ("north", "mary1"): ("Mary", ""),
    ("north", "mary2"): ("Mary", ""),
    ("north", "new"): ("No Device Yet", "5"),
    ("south", "hourly"): ("Hourly", "6"),
    ("south", "away"): ("In Hospital", "7"),
}
# Everyone starts in this unit, and only Zoë stays in it.
UNIT = "East (1/2) $x"
OLD_ALERT, SITE_ALERT = "Raised ten days ago.", "About the whole site."


def _zone_in_mid_afternoon(now):
    """Whenever the tests run, last night is over and the next has not begun."""
    ahead = (15 - datetime.fromtimestamp(now, UTC).hour + 12) % 24 - 12
    return ZoneInfo(f"Etc/GMT{-ahead:+d}")


def _after_getting_up(zone, end):
    """By then the first simulated resident's night is provisional, and not yet final."""
    return int(datetime.fromtimestamp(end, zone).replace(hour=8, minute=30).timestamp())


def _nine_days(number, end):
    """Always the same days, moved to end now: the simulator draws each date differently."""
    then = int(datetime(2026, 3, 10, 15, tzinfo=UTC).timestamp()) + end % 3600
    epochs = simulated_ward(ZoneInfo("UTC"), then)[number].epochs(then - 9 * DAY, then)
    return [epoch._replace(time=epoch.time + end - then) for epoch in epochs]


def _recordings(zone, end):
    steady, wandering = _nine_days(0, end), _nine_days(1, end)
    # Nothing from 22:00 or so until the morning, four nights ago.
    lost = range(end - 3 * DAY - 17 * 3600, end - 3 * DAY - 7 * 3600)
    busy = [
        epoch._replace(count=100.0 + 37 * (at * 13 % 50), off_wrist=False)
        for at, epoch in enumerate(steady[-180:])
    ]
    return {
        ("north", "r1"): [e._replace(count=None) if e.time in lost else e for e in steady[:-180]]
        + busy,
        ("south", "r1"): wandering[:-30] + [e._replace(off_wrist=True) for e in wandering[-30:]],
        ("north", "stale"): [e for e in steady[-2880:] if e.time < _after_getting_up(zone, end)],
        ("north", "gone"): steady[-2880:],
        ("north", "mary1"): busy,
        ("north", "mary2"): [epoch._replace(off_wrist=True) for epoch in busy[-60:]],
    }


def _messages(recordings, since, until):
    yield "sleepward/north/r1/epochs", "not JSON"
    for (site, device), recording in recordings.items():
        epochs = [epoch for epoch in recording if since <= epoch.time < until]
        battery = 5 if device in ("r1", "stale", "gone") and site == "north" else 90
        for first in range(0, len(epochs), 1440):
            body = message_body(epochs[first : first + 1440], battery)
            yield f"sleepward/{site}/{device}/epochs", body


def _report_hourly(service, epochs):
    """Four reports, of which the last ended 20 minutes ago."""
    for first in range(0, len(epochs), 60):
        stored = service.metric("epochs_stored_total")
        service.publish(
            [("sleepward/south/hourly/epochs", message_body(epochs[first : first + 60]))]
        )
        service.wait_for_metric("epochs_stored_total", stored + 60)


def _work_on_alerts(service, now):
    for alert in service.http.get("/api/v1/alerts").json():
        if alert["kind"] == "battery_low" and alert["subject"] != "gone":
            action = "resolve" if alert["subject"] == "stale" else "snooze"
            service.http.post(f"/api/v1/alerts/{alert['id']}/{action}").raise_for_status()
    # Only hours of waiting would bring these two about, so they go straight to `open_alert`.
    with open_context(Settings(data=service.data)) as context, context.write() as tx:
        old = Finding("old", "rhythm", now - 10 * DAY, OLD_ALERT)
        lifecycle.open_alert(tx, "north", find_subject(tx.db, "north/r1"), old)
        lifecycle.open_alert(
            tx, "south", None, Finding("wide", "device", now - DAY, SITE_ALERT, "urgent")
        )


def _as_the_api_has_it(service, site, resident):
    path = f"/api/v1/sites/{site}/residents/{resident}"
    tables = {
        name: service.http.get(f"{path}/{name}").json() for name in ("nights", "rhythms", "alerts")
    }
    since = datetime.fromtimestamp(time.time() - 10 * DAY, UTC).isoformat()
    epochs = rows_of(service.http.get(f"{path}/epochs", params={"start": since}).text)
    by_time = {int(datetime.fromisoformat(row["time"]).timestamp()): row for row in epochs}
    return SimpleNamespace(epochs=by_time, **tables)


@contextmanager
def filled_home(folder):
    """Besides InfluxDB, it holds what was sent, and what the service's API made of it."""
    end = int(time.time()) // 60 * 60
    zone = _zone_in_mid_afternoon(end)
    recordings = _recordings(zone, end)
    with Influx(folder / "influx") as influx:

        def reports():
            time.sleep(0.5)  # they come only every 10 s
            return influx.query("SELECT * FROM service")

        options = ("--influx", influx.url, "--timezone", zone.key, "--stage-scorer", "stages")
        with Service(folder / "service", *options) as service:
            for (site, resident), (name, room) in RESIDENTS.items():
                path = f"/api/v1/sites/{site}/residents/{resident}"
                for details in (
                    {"display_name": "Misspelt", "unit": UNIT},
                    {"display_name": name, "room": room, "unit": UNIT if name == ZOE else ""},
                ):
                    service.http.put(path, json=details).raise_for_status()
            wait_for(reports, "the service's first report")
            morning = _after_getting_up(zone, end)
            for since, until in ((0, morning), (morning, end)):
                service.publish(_messages(recordings, since, until))
                sent = sum(e.time < until for epochs in recordings.values() for e in epochs)
                service.wait_for_metric("epochs_stored_total", sent)
            since, until = (datetime.fromtimestamp(end - n * DAY, UTC).isoformat() for n in (5, 4))
            away = {"since": since, "until": until}
            service.http.post(
                "/api/v1/sites/north/residents/gone/away", json=away
            ).raise_for_status()
            service.http.post("/api/v1/sites/north/residents/gone/discharge").raise_for_status()
            service.http.post("/api/v1/sites/south/residents/away/away").raise_for_status()
            yesterday = str(datetime.fromtimestamp(end - DAY, zone).date())
            for event in ({"kind": "room_move", "note": SCRIPT}, {"kind": "fall", "note": "=1+1"}):
                path = "/api/v1/sites/north/residents/r1/events"
                service.http.post(path, json=event | {"at": yesterday}).raise_for_status()
            hourly = [e._replace(time=e.time - 1200) for e in recordings["north", "r1"][-240:]]
            _report_hourly(service, hourly)
            recordings["south", "hourly"] = hourly
            _work_on_alerts(service, end)
            # The outbox keeps its order, so all else is there once a later report is.
            done = time.time()
            wait_for(lambda: reports()[-1]["time"] > done, "the outbox to empty")
            home = SimpleNamespace(
                influx=influx,
                zone=zone,
                recordings=recordings,
                api={key: _as_the_api_has_it(service, *key) for key in recordings},
                open_alerts=service.http.get("/api/v1/alerts").json(),
                made_final=service.metric("epochs_final_total"),
            )
        home.rejected = len(json.loads(service.run("dead-letters", "--json").stdout))
        home.now = int(time.time()) + 1
        yield home
