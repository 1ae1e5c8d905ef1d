"""One run of a real service on a fixed script of real recordings, and all that came of it."""

import asyncio
import json
import os
import sqlite3
import threading
from collections import Counter
from contextlib import ExitStack, closing
from dataclasses import dataclass
from datetime import datetime
from itertools import count

from ingest.files.reader import read_recording
from ingest.messages.epochs import message_body
from ingest.mqtt.address import BrokerAddress
from ingest.mqtt.connection import MqttError, connect
from storage import outbox
from storage.journal import FILE_NAME, get_meta, read_counters
from storage.tables.alerts import list_alerts
from storage.tables.epochs import scored_rows
from storage.tables.progress import overdue_subjects
from storage.tables.subjects import list_subjects
from storage.tables.summaries import read_nights, read_rhythms
from stream_scoring.epochs import STATE_NAMES, Epoch
from tests.faults.launch import Fork, set_wall_clock
from tests.support.receivers import HttpReceiver
from tests.support.servers import SLEEPWARD, Service, wait_for

# The service's clock is set to the end of the recordings, so that their last alert is news.
NOW = int(datetime.fromisoformat("2006-03-21T14:00:00-05:00").timestamp())
STEPS = 24
ADMIN = ("admin", "admin")
# Nulls after the end do what the end of a file does.
_TAIL = 130
_EPOCHS_PER_MESSAGE = 40
_MEASUREMENTS = ("provisional", "final", "rest_final", "activity", "night", "rhythm", "alert")
_COUNTERS = ("epochs_stored", "epochs_final", "epochs_late", "alerts_opened", "messages_rejected")
_databases = count()


def topic(device, site="oak"):
    return f"sleepward/{site}/{device}/epochs"


def ending_at(end, epochs):
    shift = end - epochs[-1].time - epochs[-1].seconds
    return [epoch._replace(time=epoch.time + shift) for epoch in epochs]


class Script:
    """Two residents' days, cut into steps. In each step one more device's battery runs low.

    Ann's four days hold a gap, and end in a night that raises an alert.
    """

    def __init__(self, data):
        end = NOW - _TAIL * 60
        ann = read_recording(data / "older-adults/a29.csv.gz").epochs
        bob = read_recording(data / "rest-actiwatch/C1025-d470.csv.gz").epochs[:1440]
        tail = [Epoch(end + 60 * n, 60, None) for n in range(_TAIL)]
        self.recordings = {"ann": [e for e in ann if e.time < end], "bob": ending_at(end, bob)}
        self.last_epoch = tail[-1]
        self.steps = [[] for _ in range(STEPS)]
        for device, recording in self.recordings.items():
            epochs = recording + tail
            for first in range(0, len(epochs), _EPOCHS_PER_MESSAGE):
                body = message_body(epochs[first : first + _EPOCHS_PER_MESSAGE])
                self.steps[first * STEPS // len(epochs)].append((topic(device), body))
        for number, step in enumerate(self.steps):
            step.append((topic(f"low{number}"), message_body([Epoch(NOW - 60, 60, 9)], 5)))

    def messages(self, first=0, end=STEPS):
        return [message for step in self.steps[first:end] for message in step]


class ForkedService(Service):
    """Its wall clock begins at `NOW`."""

    def __init__(self, folder, *flags, **options):
        super().__init__(folder, *flags, **options)
        set_wall_clock(folder, NOW)

    def start(self, wait=True):
        arguments = [str(argument) for argument in self.command[len(SLEEPWARD) :]]
        self.log_path.touch()
        self.process = Fork(arguments, self.folder, os.environ | self.env, self.log_path)
        if wait:
            wait_for(self._is_up, "the service to start")
        return self

    def read(self, query):
        """Read-only, so that it never recovers or checkpoints the journal for the service."""
        path = self.data / FILE_NAME
        with closing(sqlite3.connect(f"file:{path}?mode=ro", uri=True, timeout=60)) as db:
            db.execute("BEGIN")
            return query(db)


class Devices(threading.Thread):
    """Publishes as a good device does: only what the broker has not acknowledged is sent again."""

    def __init__(self, port, messages):
        super().__init__(daemon=True)
        self._port, self._waiting = port, list(messages)[::-1]
        self.has_begun, self.should_stop = threading.Event(), False
        self.start()

    def run(self):
        asyncio.run(self._send_all())

    async def _send_all(self):
        broker = BrokerAddress("127.0.0.1", self._port)
        while self._waiting and not self.should_stop:
            try:
                async with connect(broker, self.name, 60) as connection:
                    await self._send(connection)
            except MqttError:
                await asyncio.sleep(0.05)

    async def _send(self, connection):
        while self._waiting:
            self.has_begun.set()
            topic, body = self._waiting[-1]
            await connection.publish_all([(topic, json.dumps(body).encode(), False)])
            self._waiting.pop()

    def finish(self):
        wait_for(lambda: not self.is_alive(), "the broker to acknowledge everything")


@dataclass
class Outcome:
    """What must not depend on faults. Provisional states may: they follow the order of arrival."""

    finals: dict
    nights: dict
    rhythms: dict
    alerts: list
    counts: dict
    points: dict
    notices: list

    def differences(self, other):
        return [name for name, value in vars(self).items() if value != vars(other)[name]]


class Trial(ExitStack):
    """A service with its own database and webhook, on the embedded broker unless one is given."""

    def __init__(self, folder, script, influx, broker=None, config=""):
        super().__init__()
        self.script, self.influx, self.database = script, influx, f"trial{next(_databases)}"
        self.hook, self._epochs_sent = self.enter_context(HttpReceiver()), set()
        # One shard, which is quicker to make than one a week.
        self.query(f"CREATE DATABASE {self.database} WITH DURATION INF SHARD DURATION 5200w")
        self.query(f"GRANT WRITE ON {self.database} TO writer")
        settings = f"""
            {config}
            settle_seconds = 0
            timezone = "America/New_York"
            digest_time = "off"
            influx = "{influx.url}"
            influx_database = "{self.database}"
            influx_username = "writer"
            influx_password = "right"
            alerts.baseline_days = 3
            notify = [{{name = "hook", webhook = "{self.hook.url}", secret = "s"}}]
        """
        self.service = ForkedService(folder, broker=broker, config=settings)

    def begin(self):
        """Start, and store the first step, since the first epoch to arrive begins a stream."""
        self.enter_context(self.service)
        self.send(self.script.messages(0, 1))
        self.wait_until_stored()
        return self

    def set_clock(self, now):
        set_wall_clock(self.service.folder, now)

    def query(self, text):
        return self.influx.query(text, self.database, ADMIN)

    def start_sending(self, messages):
        for name, body in messages:
            self._epochs_sent |= {
                (name, body["start"] + 60 * n) for n in range(len(body["counts"]))
            }
        devices = Devices(self.service.mqtt_port, messages)
        self.callback(setattr, devices, "should_stop", True)
        return devices

    def send(self, messages):
        self.start_sending(messages).finish()

    def read(self, query):
        return self.service.read(query)

    def unstored(self):
        return len(self._epochs_sent) - self.read(read_counters).get("epochs_stored", 0)

    def wait_until_stored(self):
        wait_for(lambda: self.unstored() <= 0, "every acknowledged epoch to be stored")

    def problems(self):
        return self.service.http.get("/healthz").json()["problems"]

    def wait_for_problem(self, part, words):
        """It must show in /healthz and in the metrics."""

        def shows():
            gauge = f'part_ok{{part="{part}"}}'
            return words in self.problems().get(part, "") and self.service.metric(gauge) == 0

        wait_for(shows, f"{part} to say {words!r}")

    def outcome(self):
        """Waits until there is nothing left to do."""
        self.wait_until_stored()
        # What waited behind a hole that a redelivery has filled is released by a periodic job.
        wait_for(lambda: not self.read(_overdue), "held-back finals to be released")
        wait_for(self.service.is_idle, "nights and alerts to be made")
        newest = self.read(outbox.newest_id)
        delivered = "SELECT NOT EXISTS (SELECT * FROM outbox WHERE id <= ?)"
        wait_for(
            lambda: self.read(lambda db: db.execute(delivered, [newest]).fetchone()[0]),
            "the outbox to empty",
        )
        assert "failed with" not in self.service.log
        return self.read(self._outcome)

    def _outcome(self, db):
        keys = {subject.id: subject.key for subject in list_subjects(db)}
        rows = {name: list(scored_rows(db, key)) for name, key in keys.items()}
        points = {name: self.query(f"SELECT * FROM {name}") for name in _MEASUREMENTS}
        # Provisional states are compared with this run's own journal.
        provisionals_agree = sorted(
            (point["subject"], point["time"], point["state"]) for point in points["provisional"]
        ) == sorted(
            (name, row.time, STATE_NAMES[row.provisional]) for name in rows for row in rows[name]
        )
        points["provisional"] = [
            (point["subject"], point["time"], point["count"]) for point in points["provisional"]
        ]
        points["alert"] = [_timeless(point) for point in points["alert"]]
        counters = read_counters(db)
        return Outcome(
            finals={name: list(map(_final_of, rows[name])) for name in keys},
            nights={
                name: [n for n in read_nights(db, key) if n.final] for name, key in keys.items()
            },
            rhythms={name: read_rhythms(db, key) for name, key in keys.items()},
            alerts=sorted(_timeless(vars(alert)) for alert in list_alerts(db)),
            counts={name: counters.get(name, 0) for name in _COUNTERS},
            points={name: sorted(points[name], key=str) for name in points}
            | {"as in the journal": provisionals_agree},
            notices=sorted(self.notices().values()),
        )

    def notices(self):
        """By id, since one may be repeated under the same id."""
        taken = [json.loads(request.body) for request in self.hook.received if request.status < 300]
        return {notice["id"]: (notice["type"], _timeless(notice["alert"])) for notice in taken}

    def repeated_notices(self):
        ids = Counter(r.headers["webhook-id"] for r in self.hook.received if r.status < 300)
        return ids.total() - len(ids)


def _overdue(db):
    return overdue_subjects(db, get_meta(db, "listening") or 0, 1)


def _final_of(row):
    return (
        *(row.time, row.count, row.final, row.rest_final),
        *(row.final_probability, row.rest_final_probability),
    )


def _timeless(alert):
    """An alert as text. A battery's is raised by the wall clock, so its times and id vary."""
    varying = ("id", "time", "raised_at", "changed_at") if alert["kind"] == "battery_low" else ()
    return json.dumps({name: alert[name] for name in sorted(alert) if name not in varying})
