"""The kinds of fault, how they are drawn, and how one is injected and watched."""

import contextlib
import os
import resource
import shutil
import signal
import time
from collections.abc import Callable
from contextlib import contextmanager
from typing import NamedTuple

from tests.support.servers import brokers_of, children_of, is_running, wait_for

# A lasting fault must show within this, and then go on showing. The slowest is a frozen InfluxDB,
# which has 30 s to answer.
SHOWS_WITHIN_SECONDS = 60
_DAY = 86_400


@contextmanager
def kill_service(home, _rng):
    home.restart()
    yield


@contextmanager
def kill_starting_service(home, rng):
    home.service.stop(signal.SIGKILL)
    home.service.start(wait=False)
    time.sleep(rng.uniform(0, 0.6))
    home.restart()
    yield


@contextmanager
def stop_service(home, _rng):
    home.restart(signal.SIGTERM)
    yield


def _service(home):
    return [home.service.process.pid]


def _broker(home):
    if home.mosquitto:
        return [home.mosquitto.process.pid]
    return wait_for(lambda: brokers_of(home.service), "the embedded broker")


def _receivers(home):
    def find():
        return [*set(children_of(home.service)).difference(brokers_of(home.service))]

    return wait_for(find, "the receiving process")


def _signal(pids, number):
    for pid in pids:
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, number)


def killing(find):
    @contextmanager
    def fault(home, _rng):
        _signal(find(home), signal.SIGKILL)
        yield

    return fault


def pausing(find):
    @contextmanager
    def fault(home, _rng):
        _signal(pids := find(home), signal.SIGSTOP)
        try:
            yield lambda: any(map(is_running, pids))  # the service may replace a child
        finally:
            _signal(filter(is_running, pids), signal.SIGCONT)

    return fault


def stopping(name, how):
    @contextmanager
    def fault(home, _rng):
        getattr(home, name).stop(how)
        yield
        getattr(home, name).start()

    return fault


@contextmanager
def fail_webhook(home, _rng):
    home.hook.status = 503
    yield
    home.hook.status = 204


@contextmanager
def fill_disk(home, _rng):
    if home.small_disk:
        filler = home.service.data / "filler"
        with filler.open("wb") as file:
            for spare in (10**7, *[0] * 20):  # in steps, since the service takes room meanwhile
                with contextlib.suppress(OSError):
                    room = shutil.disk_usage(filler).free - spare
                    os.posix_fallocate(file.fileno(), filler.stat().st_size, room)
        yield
        filler.unlink()
        return
    room = resource.prlimit(home.service.process.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(home.service.process.pid, resource.RLIMIT_FSIZE, (0, room[1]))
    yield
    for pid in (*_service(home), *children_of(home.service)):  # a new child inherits the limit
        with contextlib.suppress(ProcessLookupError):
            resource.prlimit(pid, resource.RLIMIT_FSIZE, room)


def jumping(sign):
    @contextmanager
    def fault(home, rng):
        home.set_clock(sign * rng.choice([600, 3 * 3600, 30 * _DAY, 400 * _DAY]))
        yield
        home.set_clock(0)

    return fault


class Kind(NamedTuple):
    weight: int
    begin: Callable  # a context manager, which may give a test of whether the fault still holds
    parts: tuple[str, ...] = ()  # any of which shows it; without any, it is too brief to watch
    broker: str | None = None  # the only one that it applies to
    can_enclose: bool = False  # a brief fault may fall within it


_INTAKE = "broker", "probe", "embedded_broker"
_influx = lambda home: [home.influx.process.pid]  # noqa: E731
KINDS = {
    "service killed": Kind(12, kill_service),
    "service killed while starting": Kind(4, kill_starting_service),
    "service stopped": Kind(3, stop_service),
    "service paused": Kind(6, pausing(_service)),
    "receiver killed": Kind(5, killing(_receivers)),
    "receiver paused": Kind(4, pausing(_receivers), _INTAKE),
    "broker killed": Kind(10, killing(_broker), broker="embedded"),
    # A Mosquitto that is killed loses what it has acknowledged, as the manual says.
    "broker down": Kind(10, stopping("mosquitto", signal.SIGTERM), _INTAKE, "mosquitto", True),
    "broker paused": Kind(7, pausing(_broker), _INTAKE),
    "InfluxDB killed": Kind(8, stopping("influx", signal.SIGKILL), ("influx",), None, True),
    "InfluxDB paused": Kind(2, pausing(_influx), ("influx",)),
    "webhook down": Kind(6, fail_webhook, ("notify:hook",), None, True),
    "disk full": Kind(10, fill_disk, ("journal",)),
    "clock jumped forward": Kind(5, jumping(1), ("clock",), None, True),
    "clock jumped back": Kind(5, jumping(-1), ("clock",), None, True),
}


class Fault(NamedTuple):
    name: str
    within: str | None = None  # a second fault, which falls while the first lasts

    @property
    def names(self):
        return [name for name in self if name]

    def __str__(self):
        return ", and meanwhile ".join(self.names)


def choose(number, broker, rng):
    """Faults whose `names` come to `number`."""

    def draw(is_fit):
        fit = [
            name for name, kind in KINDS.items() if kind.broker in (None, broker) and is_fit(kind)
        ]
        return rng.choices(fit, [KINDS[name].weight for name in fit])[0]

    faults = []
    while number:
        name = draw(lambda _: True)
        is_double = number > 1 and KINDS[name].can_enclose and rng.random() < 0.4
        faults.append(Fault(name, draw(lambda kind: not kind.parts) if is_double else None))
        number -= 1 + is_double
    return faults


def inject(home, fault, rng):
    """Messages are on their way as it begins, and more follow while it lasts."""
    kind, delay, length = KINDS[fault.name], rng.uniform(0, 0.15), rng.uniform(0.3, 1)
    if kind.begin is fill_disk and home.small_disk:
        kind = kind._replace(parts=("disk",))  # the journal can still write where it has written
    # What an earlier fault left showing would prove nothing about this one.
    wait_for(lambda: not kind.parts or _shows(home, kind.parts) is False, "the last fault to clear")
    home.publish()
    time.sleep(delay)
    with kind.begin(home, rng) as holds:
        home.publish()
        if kind.parts:
            watch(home, fault.name, kind.parts, length, holds)
        else:
            time.sleep(length)
        if fault.within:
            home.publish()
            time.sleep(delay)
            with KINDS[fault.within].begin(home, rng):
                time.sleep(length / 2)
            watch(home, str(fault), kind.parts, length, holds)
    home.wait_until_acknowledged()


def watch(home, name, parts, seconds, holds=None, limit=SHOWS_WITHIN_SECONDS):
    """Notes it if the fault does not show within `limit`, or stops showing within `seconds`."""
    home.lasting_faults += 1
    end, has_shown = time.monotonic() + limit, False
    while time.monotonic() < end:
        shows = _shows(home, parts)
        if holds and not holds():
            return
        if shows and not has_shown:
            end, has_shown = time.monotonic() + seconds, True
        elif has_shown and shows is False:
            home.hidden_faults.append(f"{name}: it stopped showing")
            return
        time.sleep(0.1)
    if not has_shown:
        home.hidden_faults.append(f"{name}: it did not show in {limit} s")


def _shows(home, parts):
    """None if the service does not answer. Without the journal, it gives only its status."""
    if not (health := home.health()):
        return None
    return health["status"] != "ok" and any(part in health.get("problems", parts) for part in parts)
