"""The connection to the broker looks alive, but nothing comes through it."""

import signal
import time

from storage.journal import Journal, get_meta, read_counters
from storage.tables.subjects import list_subjects
from tests.faults.trial import NOW, ForkedService, topic
from tests.support.servers import Mosquitto, wait_for

CONFIG = "probe_seconds = 0.5\nsettle_seconds = 0"
READ, PROBE = "read sleepward/+/+/epochs", "write sleepward/@probe/+/epochs"
LAST_RELEASES = ("read sleepward/+/+/raw", "write sleepward/+/+/state", "write sleepward/+/alerts")


def allow(folder, *rules):
    lines = (f"topic {rule}\n" for rule in (*LAST_RELEASES, *rules))
    (folder / "acl").write_text("".join(lines))


def guarded(folder, *rules):
    allow(folder, *rules)
    return Mosquitto(folder / "mosquitto", f"allow_anonymous true\nacl_file {folder}/acl")


def health(service):
    return service.http.get("/healthz").json()


def note_while_ok(service):
    now = health(service)
    return now.get("notes", {}).get("probe", "") if now["status"] == "ok" else ""


def test_a_broker_that_passes_nothing_on_fails_the_health_check(tmp_path):
    def shows(words):
        now = health(service)
        return words in now["problems"].get("probe", "") and now["status"] == "failing"

    def is_proven():
        with Journal(service.data) as journal, journal.read() as db:
            return get_meta(db, "probed_broker")

    with (
        guarded(tmp_path, READ, PROBE) as broker,
        ForkedService(tmp_path / "service", broker=broker, config=CONFIG) as service,
    ):
        wait_for(is_proven, "a probe to arrive")
        service.stop()
        allow(tmp_path, PROBE)  # Mosquitto still grants the subscription
        broker.process.send_signal(signal.SIGHUP)
        service.start(wait=False)
        wait_for(lambda: shows("did not come back"), "the missing probe to show")
        allow(tmp_path, READ, PROBE)
        broker.process.send_signal(signal.SIGHUP)
        wait_for(service.is_ready, "a probe to arrive again")

        broker.process.send_signal(signal.SIGSTOP)
        try:
            wait_for(lambda: shows("does not answer"), "the frozen broker to show")
        finally:
            broker.process.send_signal(signal.SIGCONT)
        wait_for(service.is_ready, "a probe to arrive again")
    with Journal(service.data) as journal, journal.read() as db:
        assert (list_subjects(db), any(read_counters(db).values())) == ([], False)


def test_a_broker_that_forbids_the_probe_gets_a_note_and_no_alarm(tmp_path):
    with (
        guarded(tmp_path, READ) as broker,
        ForkedService(tmp_path / "service", broker=broker, config=CONFIG) as service,
    ):
        note = wait_for(lambda: note_while_ok(service), "the note")
    assert "publish to sleepward/@probe/sleepward/epochs" in note
    assert "did not come back" not in service.log


def test_probes_stop_where_each_would_throw_the_service_off(tmp_path):
    config = f'{CONFIG}\nmqtt_username = "sleepward"\nmqtt_publish = false'
    one_connection = "allow_anonymous true\nuse_username_as_clientid true"
    with (
        Mosquitto(tmp_path / "mosquitto", one_connection) as broker,
        ForkedService(tmp_path / "service", broker=broker, config=config) as service,
    ):
        wait_for(lambda: "only one connection" in note_while_ok(service), "the note")


def test_a_backlog_that_waits_for_the_journal_is_no_fault_of_the_broker(tmp_path):
    def messages():
        for n in range(300):
            yield topic("w1"), {"start": NOW - 86_400 + 60 * n, "epoch_seconds": 60, "counts": [n]}

    def stays_clear():
        time.sleep(1.5)  # longer than a probe may take
        return "probe" not in health(service)["problems"]

    with ForkedService(tmp_path, config=CONFIG) as service:
        with Journal(service.data) as journal, journal.write():
            service.publish(messages())
            wait_for(stays_clear, "no alarm", seconds=30)
        service.wait_for_metric("epochs_stored_total", 300)
