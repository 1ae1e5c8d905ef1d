"""What tells the world outside that the service is alive."""

import asyncio
import select
import socket
import threading

import pytest

from sleepward.jobs.liveness import can_alert, notify_systemd
from sleepward.runtime import writer
from sleepward.runtime.status import Status
from sleepward.settings import load_settings
from stream_scoring.errors import InputError
from tests.faults.trial import ForkedService
from tests.support.brokers import until
from tests.support.receivers import HttpReceiver
from tests.support.servers import free_port, wait_for


@pytest.fixture
def systemd(monkeypatch):
    """The socket that systemd would listen on."""
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
        sock.bind(f"\0{(name := f'sleepward-test-{free_port()}')}")
        sock.settimeout(120)
        monkeypatch.setenv("NOTIFY_SOCKET", f"@{name}")
        monkeypatch.setenv("WATCHDOG_USEC", "200000")
        yield sock


def test_heartbeats_stop_with_the_broker_and_the_watchdog_goes_on(tmp_path, mosquitto, systemd):
    def problems():
        return service.http.get("/healthz").json()["problems"]

    with HttpReceiver() as monitor:
        config = f'heartbeat_url = "{monitor.url}/ping/hunter2"\nheartbeat_seconds = 0.5'
        with ForkedService(tmp_path / "service", broker=mosquitto, config=config) as service:
            assert [systemd.recv(99) for _ in range(2)] == [b"READY=1", b"WATCHDOG=1"]
            monitor.status = 404
            wait_for(lambda: problems().get("heartbeat") == "heartbeat_url answered 404")
            assert {request.path for request in monitor.received} == {"/ping/hunter2"}

            mosquitto.stop()
            wait_for(lambda: "broker" in problems())
            monitor.status, heard = 200, len(monitor.received)
            while select.select([systemd], [], [], 0)[0]:
                systemd.recv(99)
            for _ in range(35):  # over three heartbeats, in the service's own time
                assert systemd.recv(99) == b"WATCHDOG=1"
            assert len(monitor.received) <= heard + 1  # one may have been on its way
            mosquitto.start()
            wait_for(lambda: "heartbeat" not in problems() and len(monitor.received) > heard + 1)
    assert "hunter2" not in service.log


async def test_a_journal_that_hangs_shows_and_starves_the_watchdog(new_ward, systemd, monkeypatch):
    monkeypatch.setattr(writer, "_HANG_SECONDS", 0)
    ward, released = new_ward(), threading.Event()
    status = Status(ward.journal)
    status.report("broker", None)
    hanging = asyncio.create_task(writer.JournalWriter(ward.context, status).run(released.wait))
    await until(lambda: not status.is_ready)
    feeding = asyncio.create_task(notify_systemd(status))
    await asyncio.sleep(0.2)
    systemd.setblocking(False)
    try:
        assert systemd.recv(99) == b"READY=1"
        with pytest.raises(BlockingIOError):
            systemd.recv(99)
    finally:
        released.set()
    await hanging
    assert await asyncio.get_running_loop().sock_recv(systemd, 99) == b"WATCHDOG=1"
    feeding.cancel()


@pytest.mark.parametrize(
    ("part", "goes_on"), [("influx", True), ("notify:a:refused", True), ("notify:a", False)]
)
def test_a_failing_target_stops_the_heartbeat_too(new_ward, part, goes_on):
    status = Status(new_ward().journal)
    status.report("broker", None)
    status.report(part, "fails")
    assert can_alert(status) == goes_on


def test_a_heartbeat_url_must_be_http():
    with pytest.raises(InputError, match="heartbeat_url: must be an http"):
        load_settings(heartbeat_url="monitor.example/ping")
