"""A simulated home on real processes: a service, its broker, InfluxDB, a webhook and watches."""

import contextlib
import json
import signal
import time
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

import httpx

from benchmarks.faults import checks
from ingest.messages.epochs import message_body
from storage.tables.epochs import scored_rows
from storage.tables.subjects import list_subjects
from stream_scoring.epochs import Epoch
from tests.faults.launch import set_wall_clock
from tests.faults.trial import NOW, Devices, ForkedService, ending_at, topic
from tests.support.receivers import HttpReceiver
from tests.support.servers import Influx, Mosquitto, wait_for
from tests.support.streams import simulated_epochs

RESIDENTS = 4
ROUNDS_PER_FAULT = 3
_EPOCHS_PER_MESSAGE, _MESSAGES_PER_ROUND = 5, 4
_EPOCHS_PER_ROUND = _EPOCHS_PER_MESSAGE * _MESSAGES_PER_ROUND
_TAIL = 130  # nulls after the end do what the end of a file does


class Home(ExitStack):
    """Keeps what the checks need: what was acknowledged, and each final as it was first seen."""

    def __init__(self, folder, broker, faults, small_disk=None):
        super().__init__()
        self.folder, self.small_disk, self._broker = folder, small_disk, broker
        minutes = (faults * ROUNDS_PER_FAULT + 1) * _EPOCHS_PER_ROUND
        self.recordings = {
            f"r{number}": ending_at(NOW - _TAIL * 60, simulated_epochs(minutes, seed=number))
            for number in range(RESIDENTS)
        }
        self.low_batteries, self.first_finals, self.changed_finals = [], {}, set()
        self.hidden_faults, self.lasting_faults = [], 0
        self._senders, self._sent = [], 0

    def __enter__(self):
        with ExitStack() as starting:
            starting.push(self)
            self._start()
            starting.pop_all()
        return self

    def _start(self):
        self.folder.mkdir(parents=True)
        self.hook = self.enter_context(HttpReceiver())
        self.influx = self.enter_context(Influx(self.folder / "influx"))
        self.influx.query("CREATE DATABASE sleepward WITH DURATION INF SHARD DURATION 5200w")
        self.mosquitto = None
        if self._broker == "mosquitto":
            config = "allow_anonymous true\nmax_queued_messages 100000"
            self.mosquitto = self.enter_context(Mosquitto(self.folder / "mosquitto", config))
        settings = f"""
            settle_seconds = 0
            probe_seconds = 2
            digest_time = "off"
            influx = "{self.influx.url}"
            notify = [{{name = "hook", webhook = "{self.hook.url}", secret = "s"}}]
        """
        self.service = ForkedService(
            self.folder / "service", broker=self.mosquitto, config=settings
        )
        self._began = time.monotonic()
        if self.small_disk:
            data = self.enter_context(TemporaryDirectory(dir=self.small_disk))
            self.service.data.symlink_to(Path(data).resolve())
        self.enter_context(self.service)
        self.publish()  # the first epoch to arrive begins a stream, so no fault may reorder these
        self.service.wait_for_metric("epochs_stored_total", RESIDENTS * _EPOCHS_PER_ROUND + 1)

    def publish(self):
        """Starts to send everyone's next epochs, and a reading that raises an alert."""
        first, self._sent = self._sent, self._sent + _EPOCHS_PER_ROUND
        messages = [
            (topic(name), message_body(epochs[at : at + _EPOCHS_PER_MESSAGE]))
            for at in range(first, self._sent, _EPOCHS_PER_MESSAGE)
            for name, epochs in self.recordings.items()
        ]
        self.low_batteries.append(device := f"low{len(self.low_batteries)}")
        messages.insert(RESIDENTS, (topic(device), message_body([Epoch(NOW - 60, 60, 9)], 5)))
        self._send(messages)

    def _send(self, messages):
        self._senders.append(devices := Devices(self.service.mqtt_port, messages))
        self.callback(setattr, devices, "should_stop", True)

    def wait_until_acknowledged(self):
        while self._senders:
            self._senders.pop().finish()

    def finish(self, seconds=180):
        """Sends the rest, and waits until nothing is missing, but no longer than `seconds`."""
        tail = [Epoch(NOW - 60 * before, 60, None) for before in range(_TAIL, 0, -1)]
        for name, epochs in self.recordings.items():
            self._send([(topic(name), message_body(epochs[self._sent :] + tail))])
        self.wait_until_acknowledged()
        deadline = time.monotonic() + seconds
        while not checks.has_caught_up(self) and time.monotonic() < deadline:
            time.sleep(0.3)
        self.note_finals()

    def set_clock(self, seconds_wrong):
        set_wall_clock(self.service.folder, NOW + time.monotonic() - self._began + seconds_wrong)

    def restart(self, how=signal.SIGKILL):
        self.service.stop(how)
        self.service.start(wait=False)
        wait_for(lambda: self.service.process.poll() is not None or self.health(), "a restart")
        assert self.service.process.poll() is None, self.service.log

    def health(self):
        """None if the service does not answer."""
        with contextlib.suppress(httpx.TransportError):
            return self.service.http.get("/healthz").json()

    def read(self, query):
        return self.service.read(query)

    def stored(self):
        """Each subject's rows, by time."""
        return self.read(
            lambda db: {
                subject.id: {row.time: row for row in scored_rows(db, subject.key)}
                for subject in list_subjects(db)
            }
        )

    def note_finals(self):
        now = {
            (name, row.time, track): final
            for name, rows in self.stored().items()
            for row in rows.values()
            for track, final in (
                ("sleep", (row.final, row.final_probability)),
                ("rest", (row.rest_final, row.rest_final_probability)),
            )
            if final[0] is not None
        }
        self.changed_finals |= {
            key for key, was in self.first_finals.items() if now.get(key) != was
        }
        self.first_finals = now | self.first_finals

    def notices(self):
        return [json.loads(each.body) for each in list(self.hook.received) if each.status < 300]

    def totals(self):
        return {
            "faults watched in /healthz": self.lasting_faults,
            "epochs acknowledged": sum(map(len, self.recordings.values())),
            "alerts raised": len(checks.announced_alerts(self)),
        }
