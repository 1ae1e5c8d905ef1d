"""A home's journal as `kill -9` leaves it, its backup and archives, and how it carries on."""

import io
import json
import signal
import sqlite3
import time
import zipfile
from contextlib import closing

import msgpack

from tests.compatibility import stored_models
from tests.compatibility.simulated import (
    DAY,
    PASSWORD,
    iso,
    message,
    messages,
    raw_message,
    time_of,
)
from tests.compatibility.stored import (
    finals_of,
    route_of,
    scored_rows,
    write_packed,
    write_readable,
)
from tests.support.receivers import HttpReceiver
from tests.support.servers import Mosquitto, Service, free_port, rows_of, wait_for

# In minutes: the release is killed in the afternoon, and the last epoch comes after the next night.
STORED, END = 4 * DAY + 960, 5 * DAY + 1260
# Each resident's first minute and own scorers. Elm's residents are scored with model files.
RESIDENTS = {
    "oak/steady": (0, "", ""),
    "oak/formula": (STORED - 300, "cole-kripke", "cole-kripke"),
    "oak/holed": (STORED - 300, "sadeh+webster-rules", "cole-kripke"),
    "oak/queued": (STORED - 1700, "cole-kripke", "cole-kripke"),
    "elm/fitted": (STORED - DAY - 300, "", ""),
}
AHEAD_OF_CHECKPOINT = ("oak/steady", "oak/formula", "elm/fitted")
HOLE = (STORED - 100, STORED - 70)
HELD = (STORED - 1610, STORED - 1600)
# In seconds: the samples that are sent before the kill end in the middle of an epoch.
RAW = (60 * STORED - 90, 60 * STORED, 60 * STORED + 510)
ALERTS = {"oak/formula": "open", "oak/holed": "acknowledged", "elm/fitted": "snoozed"}
LISTS = (
    *("residents list", "devices list", "alerts list", "users list", "tokens list"),
    *("credentials list", "dead-letters", "audit"),
)


def config(webhook):
    return f"""
        settle_seconds = 0
        digest_time = "off"
        alerts.baseline_days = 3
        sites.elm.scorer = "{stored_models.ADAPTIVE}"
        sites.elm.rest_scorer = "{stored_models.ADAPTIVE}"
        sites.tour.scorer = "sadeh-infant"
        sites.tour.rest_scorer = "cole-kripke"
        notify = [{{name = "nurse-call", webhook = "{webhook}", secret = "{PASSWORD}"}}]
    """


def store(release, folder, out):
    stored_models.copy(out, folder)
    clock = _clock_set_to(time_of(STORED), folder / "clock")
    with HttpReceiver() as webhook, Mosquitto(folder / "mosquitto") as broker:
        webhook.status = 503
        service = Service(folder, broker=broker, config=config(webhook.url))
        with release.running(service, clock):
            _add_history(service)
        # InfluxDB is down, so its points wait in the outbox.
        service.command += ["--influx", f"http://127.0.0.1:{free_port()}"]

        def run(*arguments, **options):
            return release.run(folder, *arguments, "--data", "data", env=clock, **options)

        with service:
            _add_last_minutes(service)
            run("rescore", "--subject", "oak/rescored-watch", "--scorer", "sadeh")
            run("erase", "--subject", "oak/erased-watch", "--yes", "--wait", 0, status=1)
            _kill_with_a_queue(service)
    _hold_message(service)
    logins = _add_logins(run)
    _check_coverage(service)
    write_packed(out / "journal.sqlite3.gz", (service.data / "journal.sqlite3").read_bytes())
    lists = {name: json.loads(run(*name.split(), "--json")) for name in LISTS}
    run("backup", "backup.sqlite3")
    write_packed(out / "backup.sqlite3.gz", (folder / "backup.sqlite3").read_bytes())
    for subject in RESIDENTS:
        run("export", "--subject", subject, "--archive", archive_of(out, subject))
    write_packed(out / "lists.json.gz", lists)
    write_readable(out / "logins.json", logins)


def archive_of(stored, subject):
    return stored / f"archive-{subject.replace('/', '-')}.zip"


def read_archive(path):
    """Its tables and JSON, by the file's name."""
    readers = {
        "csv": rows_of,
        "json": json.loads,
        "jsonl": lambda text: [json.loads(line) for line in io.StringIO(text)],
    }
    with zipfile.ZipFile(path) as archive:
        return {
            name: readers[kind](archive.read(name).decode("utf-8-sig"))
            for name in archive.namelist()
            if (kind := name.rpartition(".")[2]) in readers
        }


def carry_on(service, login):
    """Send what was missing and what came later. Returns each subject's whole scored table."""
    later = [message("oak/holed", *HOLE), raw_message("oak/raw", *RAW[1:])]
    for subject in RESIDENTS:
        later += messages(subject, STORED, END)
    service.publish(later, **login)
    sizes = {subject: END - first for subject, (first, *_) in RESIDENTS.items()}
    sizes["oak/raw"] = (RAW[2] - RAW[0]) // 60

    def whole_tables():
        tables = {subject: scored_rows(service.http, subject, 0, END) for subject in sizes}
        counted = {name: sum(bool(row["count"]) for row in rows) for name, rows in tables.items()}
        return counted == sizes and tables

    wait_for(whole_tables, "every epoch", 60)
    wait_for(service.is_idle, "the finals and the nights", 60)
    return whole_tables()


def store_later_finals(tables, out):
    later = {subject: finals_of(rows) for subject, rows in tables.items()}
    del later["oak/steady"]  # the default scorer's model may be refitted
    write_packed(out / "later-finals.json.gz", later)


def _clock_set_to(moment, folder):
    """The environment in which Python's wall clock runs on from then, so that old data is live."""
    folder.mkdir()
    (folder / "sitecustomize.py").write_text(
        f"import time\ntime.time = lambda real=time.time: real() + {moment - time.time()}\n"
    )
    return {"PYTHONPATH": str(folder)}


def enrol(service, subject, **details):
    site, name = subject.split("/")
    details |= {"display_name": f"Simulated {name}", "room": "12"}
    service.http.put(route_of(subject), json=details).raise_for_status()
    route = f"/api/v1/sites/{site}/devices/{name}-watch/assignment"
    service.http.put(route, json={"resident": name, "since": iso(0)}).raise_for_status()


def _send(service, sent):
    total = service.metric("epochs_stored_total")
    total += sum(len(body["counts"]) for _, body in sent)
    service.publish(sent)
    service.wait_for_metric("epochs_stored_total", total)
    wait_for(service.is_idle)


def _add_history(service):
    for subject, (first, scorer, rest_scorer) in RESIDENTS.items():
        enrol(service, subject, scorer=scorer, rest_scorer=rest_scorer)
        if subject == "oak/steady":
            diary = {"bed_time": iso(60), "get_up_time": iso(540)}
            service.http.post(f"{route_of(subject)}/diary", json=diary).raise_for_status()
        end = {"oak/holed": HOLE[0], "oak/queued": HELD[0]}.get(subject, STORED - 3)
        _send(service, messages(subject, first, end))
    enrol(service, "oak/raw", scorer="cole-kripke", rest_scorer="cole-kripke")


def _add_last_minutes(service):
    service.publish([("sleepward/oak/broken/epochs", {})])
    spares = [message(f"oak/{name}", STORED - 20, STORED) for name in ("erased", "rescored")]
    _send(service, [*spares, message("oak/holed", HOLE[1], STORED, battery=5)])
    for minute in range(STORED - 3, STORED):
        for subject in AHEAD_OF_CHECKPOINT:
            battery = 5 if subject in ALERTS else 90
            _send(service, [message(subject, minute, minute + 1, battery=battery)])
    service.publish([raw_message("oak/raw", *RAW[:2])])
    wait_for(lambda: scored_rows(service.http, "oak/raw", 0, END), "the first raw epoch")
    for alert in service.http.get("/api/v1/alerts").json():
        state = ALERTS[f"{alert['site']}/{alert['subject']}"]
        if action := {"acknowledged": "acknowledge", "snoozed": "snooze"}.get(state):
            service.http.post(f"/api/v1/alerts/{alert['id']}/{action}").raise_for_status()


def _open(service):
    return closing(sqlite3.connect(service.data / "journal.sqlite3", isolation_level=None))


def _kill_with_a_queue(service):
    """A long message is queued and then soon scored, so the service is paused between looks."""
    service.process.send_signal(signal.SIGSTOP)
    service.publish([message("oak/queued", HELD[1], STORED)])
    with _open(service) as db:
        for _ in range(10_000):
            if db.execute("SELECT 1 FROM queued_messages").fetchone():
                break
            service.process.send_signal(signal.SIGCONT)
            time.sleep(0.001)
            service.process.send_signal(signal.SIGSTOP)
    service.stop(signal.SIGKILL)


def _hold_message(service):
    """Only a fault in the release would do this from outside."""
    topic, body = message("oak/queued", *HELD)
    with _open(service) as db:
        row = topic, json.dumps(body).encode()
        db.execute("INSERT INTO held_messages (topic, payload) VALUES (?, ?)", row)


def _add_logins(run):
    run("users", "add", "nurse", "--role", "carer", "--site", "oak", typed=PASSWORD + "\n")
    logins = {
        f"{role}_token": run("tokens", "add", name, "--role", role).strip()
        for name, role in (("screen", "viewer"), ("script", "admin"))
    }
    (device,) = json.loads(run("credentials", "add", "device", "oak", "door-watch", "--json"))
    return logins | {"device": {name: device[name] for name in ("username", "password")}}


def _check_coverage(service):
    with _open(service) as db:
        for table in ("queued_messages", "raw_epochs WHERE packed NOT NULL", "nights", "outbox"):
            assert db.execute(f"SELECT 1 FROM {table}").fetchone(), f"{table} is empty; run again"
        streams = db.execute(
            "SELECT site || '/' || id, checkpoint, head FROM subjects"
            " JOIN streams ON streams.subject = key JOIN progress ON progress.subject = key"
        )
        for subject, checkpoint, head in streams.fetchall():
            _, (_, saved_at, *_), _, pending, *_ = msgpack.unpackb(checkpoint)
            assert pending or subject != "oak/holed"
            if subject in AHEAD_OF_CHECKPOINT:
                assert saved_at < msgpack.unpackb(head)[1], subject
