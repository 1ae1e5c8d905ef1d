from contextlib import ExitStack
from itertools import count

import pytest

from tests.faults.trial import ADMIN, Script, Trial
from tests.support.servers import Influx, Mosquitto


@pytest.fixture(scope="session")
def script(test_data):
    return Script(test_data)


@pytest.fixture(scope="module")
def shared_influx(tmp_path_factory):
    with Influx(tmp_path_factory.mktemp("influx"), "auth-enabled = true") as server:
        server.query("CREATE USER admin WITH PASSWORD 'admin' WITH ALL PRIVILEGES")
        server.query("CREATE USER writer WITH PASSWORD 'right'", auth=ADMIN)
        yield server


_unbroken = []  # made once in each process, with the first module's InfluxDB


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory, script, shared_influx):
    """The outcome of the script when nothing goes wrong."""
    if not _unbroken:
        with Trial(tmp_path_factory.mktemp("unbroken"), script, shared_influx) as trial:
            trial.begin().send(script.messages(1))
            _unbroken.append(trial.outcome())
    return _unbroken[0]


@pytest.fixture
def roomy_mosquitto(tmp_path):
    config = "allow_anonymous true\nmax_queued_messages 100000"
    with Mosquitto(tmp_path / "mosquitto", config) as server:
        yield server


@pytest.fixture
def new_trial(tmp_path, script, shared_influx):
    """Starts a `Trial`, with the script's first step done."""
    with ExitStack() as stack:
        folders = (tmp_path / f"trial{number}" for number in count())
        yield lambda **options: stack.enter_context(
            Trial(next(folders), script, shared_influx, **options)
        ).begin()
