"""Real servers on free loopback ports, as fixtures. Each is stopped when its test ends."""

import asyncio
import contextlib
import csv
import io
import itertools
import json
import os
import random
import re
import shutil
import signal
import socket
import ssl
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import aiomqtt
import httpx
import pytest

SLEEPWARD = [sys.executable, "-m", "sleepward"]
_HTTP = httpx.Client(timeout=60)  # making one takes 60 ms


def _ports():
    """Below those that the kernel hands out, and each worker's own.

    So nobody takes a server's port while a test has it stopped.
    """
    worker = os.environ.get("PYTEST_XDIST_WORKER")
    ports = range(11_000, 32_000)  # browsers refuse some lower ones
    if worker:
        ports = ports[int(worker[2:]) :: int(os.environ["PYTEST_XDIST_WORKER_COUNT"])]
    return itertools.cycle(random.Random().sample(ports, len(ports)))


_PORTS = _ports()


def free_port():
    for port in itertools.islice(_PORTS, 1000):
        with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port
    pytest.fail("found no free port")


def wait_for(condition, what="the condition", seconds=120):
    """The first true value of `condition`. The limit only ends a test that has failed."""
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        with contextlib.suppress(httpx.TransportError, ConnectionError):
            if value := condition():
                return value
        time.sleep(0.1)
    pytest.fail(f"gave up waiting for {what}")


def sleepward(*arguments, check=True, env=None, cwd=None):
    """Run a command to its end, away from any sleepward.toml of the developer's."""
    done = subprocess.run(
        [*SLEEPWARD, *map(str, arguments)],
        capture_output=True,
        text=True,
        env=os.environ | (env or {}),
        cwd=cwd or Path(__file__).parent,
    )
    assert "Traceback" not in done.stderr, done.stderr
    assert not check or done.returncode == 0, done.stderr
    return done


def rows_of(text):
    return list(csv.DictReader(io.StringIO(text)))


def children_of(server):
    tasks = Path(f"/proc/{server.process.pid}/task").glob("*/children")
    return [int(pid) for task in tasks for pid in _text_or_nothing(task).split()]


def brokers_of(server):
    commands = {pid: _text_or_nothing(Path(f"/proc/{pid}/cmdline")) for pid in children_of(server)}
    return [pid for pid, command in commands.items() if "nats-server" in command]


def is_running(pid):
    status = _text_or_nothing(Path(f"/proc/{pid}/stat"))
    return bool(status) and ") Z " not in status


def _text_or_nothing(path):
    try:
        return path.read_text()
    except OSError:  # the thread or process has ended
        return ""


def installed(program):
    path = shutil.which(program, path=f"{os.environ['PATH']}:/usr/sbin")
    assert path, f"{program} is not installed; `make test` installs it"
    return path


class Server:
    """A child process that can be stopped and started again."""

    def __init__(self, folder, command, port, env=None):
        self.folder, self.command, self.port, self.env = folder, command, port, env or {}
        self.log_path = folder / "output.log"
        self.process = None

    @property
    def log(self):
        return self.log_path.read_text()

    def start(self, wait=True):
        with self.log_path.open("a") as log:
            self.process = subprocess.Popen(
                list(map(str, self.command)),
                stdout=log,
                stderr=log,
                cwd=self.folder,
                env=os.environ | self.env,
            )
        if wait:
            wait_for(self._is_up, f"{self.command[0]} to start")
        return self

    def _is_up(self):
        assert self.process.poll() is None, self.log
        return self.is_ready()

    def is_ready(self):
        socket.create_connection(("127.0.0.1", self.port)).close()
        return True

    def stop(self, how=signal.SIGTERM):
        if self.process and self.process.poll() is None:
            self.process.send_signal(how)
            try:
                self.process.wait(60)
            finally:
                self.process.kill()
        return self.process and self.process.wait()

    def __enter__(self):
        try:
            return self.start()
        except BaseException:
            self.stop()
            raise

    def __exit__(self, *_):
        self.stop()


class Mosquitto(Server):
    def __init__(self, folder, config="allow_anonymous true"):
        folder.mkdir(exist_ok=True)
        port = free_port()
        # As root it would become a user who cannot reach the test's folder.
        user = "user root" if os.geteuid() == 0 else ""
        (folder / "mosquitto.conf").write_text(
            f"{user}\npersistence true\npersistence_location {folder}/\n"
            f"listener {port} 127.0.0.1\n{config}\n"
        )
        super().__init__(folder, [installed("mosquitto"), "-c", "mosquitto.conf"], port)
        self.url = f"mqtt://127.0.0.1:{port}"


class Influx(Server):
    """With `tls` it has a certificate of its own making, which is in `ca_file`."""

    def __init__(self, folder, http_config="", *, tls=False):
        folder.mkdir(exist_ok=True)
        port, self._http = free_port(), _HTTP
        if tls:
            self.ca_file, key = folder / "certificate.pem", folder / "key.pem"
            request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test"
            names = ["-addext", "subjectAltName=IP:127.0.0.1"]
            files = ["-out", self.ca_file, "-keyout", key]
            command = [installed("openssl"), *request.split(), *names, *files]
            subprocess.run(command, check=True, capture_output=True)
            http_config += f'\nhttps-enabled = true\nhttps-certificate = "{self.ca_file}"'
            http_config += f'\nhttps-private-key = "{key}"'
            trust = ssl.create_default_context(cafile=self.ca_file)
            self._http = httpx.Client(timeout=60, verify=trust)
        (folder / "influxdb.conf").write_text(
            f'reporting-disabled = true\nbind-address = "127.0.0.1:{free_port()}"\n'
            f'[meta]\ndir = "{folder}/meta"\n'
            f'[data]\ndir = "{folder}/data"\nwal-dir = "{folder}/wal"\nquery-log-enabled = false\n'
            "[monitor]\nstore-enabled = false\n"
            f'[http]\nbind-address = "127.0.0.1:{port}"\nlog-enabled = false\n{http_config}\n'
        )
        super().__init__(folder, [installed("influxd"), "-config", "influxdb.conf"], port)
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{port}"

    def is_ready(self):
        return self._http.get(f"{self.url}/ping").is_success

    def write(self, lines, database="sleepward", auth=None):
        """Times are in Unix seconds."""
        parameters = {"db": database, "precision": "s"}
        url = f"{self.url}/write"
        self._http.post(url, params=parameters, content=lines, auth=auth).raise_for_status()

    def query(self, text, database="sleepward", auth=None):
        """Rows as dicts, with their series' tags, and `time` in Unix seconds."""
        parameters = {"db": database, "q": text, "epoch": "s"}
        response = self._http.post(f"{self.url}/query", params=parameters, auth=auth)
        return [
            series.get("tags", {}) | dict(zip(series["columns"], values, strict=True))
            for series in response.raise_for_status().json()["results"][0].get("series", [])
            for values in series.get("values", [])
        ]


class Service(Server):
    """`sleepward serve`, on its embedded broker unless `broker` is given.

    `config` is the text of its sleepward.toml. `http` is a client for it.
    """

    def __init__(self, folder, *flags, broker=None, config="settle_seconds = 0", env=None):
        folder.mkdir(exist_ok=True)
        (folder / "sleepward.toml").write_text(config)
        port, self.mqtt_port = free_port(), broker.port if broker else free_port()
        self.data, self.url = folder / "data", f"http://127.0.0.1:{port}"
        self.mqtt_url = f"mqtt://127.0.0.1:{self.mqtt_port}"
        mqtt = (
            ("--mqtt", broker.url) if broker else ("--mqtt-listen", f"127.0.0.1:{self.mqtt_port}")
        )
        command = [*SLEEPWARD, "serve", "--data", self.data, "--http", f"127.0.0.1:{port}", *mqtt]
        # Most tests wait for each message before they send the next.
        env = {"SLEEPWARD_COMMIT_SECONDS": "0.02"} if env is None else env
        super().__init__(folder, [*command, *flags], port, env)
        self.http = httpx.Client(base_url=self.url, timeout=60)

    def is_ready(self):
        return self.http.get("/healthz").is_success

    def publish(self, messages, **login):
        """Publish (topic, payload) pairs in order. A payload that is a dict goes as JSON."""

        async def send():
            async with aiomqtt.Client("127.0.0.1", self.mqtt_port, timeout=60, **login) as client:
                for topic, payload in messages:
                    body = json.dumps(payload) if isinstance(payload, dict) else payload
                    await client.publish(topic, body, qos=1)

        # In a thread of its own, since the caller may be inside an event loop, as Playwright is.
        with ThreadPoolExecutor(1) as pool:
            pool.submit(asyncio.run, send()).result()

    def metric(self, name):
        lines = self.http.get("/metrics").text.splitlines()
        return next(
            float(line.split()[1]) for line in lines if line.startswith(f"sleepward_{name} ")
        )

    def is_idle(self):
        """No message waits to be scored, no scorer to warm up, and no night to be made."""
        due = r"^sleepward_(?:messages_waiting|warm_ups_due|reviews_due) (.+)$"
        metrics = self.http.get("/metrics").raise_for_status().text
        return not any(map(float, re.findall(due, metrics, re.MULTILINE)))

    def wait_for_metric(self, name, value):
        wait_for(lambda: self.metric(name) >= value, f"{name} to reach {value}")
        assert self.metric(name) == value

    def run(self, *arguments, **options):
        """Run a command on this service's data folder, with its settings."""
        return sleepward(
            *arguments, env={"SLEEPWARD_DATA": str(self.data)}, cwd=self.folder, **options
        )


@pytest.fixture
def mosquitto(tmp_path):
    with Mosquitto(tmp_path / "mosquitto") as server:
        yield server


@pytest.fixture
def influx(tmp_path):
    with Influx(tmp_path / "influx") as server:
        yield server


@pytest.fixture
def serve(tmp_path):
    """Starts a `Service`, given the arguments after its folder."""
    with contextlib.ExitStack() as stack:
        yield lambda *flags, **options: stack.enter_context(
            Service(tmp_path / "service", *flags, **options)
        )
