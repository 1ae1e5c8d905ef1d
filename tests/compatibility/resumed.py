"""Starts a service on a stored journal, with InfluxDB and a webhook that are up again."""

from contextlib import ExitStack, contextmanager
from types import SimpleNamespace

from tests.compatibility import stored_home, stored_models
from tests.compatibility.simulated import PASSWORD
from tests.compatibility.stored import read_json, unpacked
from tests.support.receivers import HttpReceiver
from tests.support.servers import Influx, Service

LOGIN = {"username": "sleepward", "password": PASSWORD}


def unpack_home(stored, folder):
    """The journal goes into `data`, and the model files beside it."""
    stored_models.copy(stored, folder)
    (folder / "data").mkdir()
    (folder / "data" / "journal.sqlite3").write_bytes(unpacked(stored / "journal.sqlite3.gz"))
    return folder


@contextmanager
def resumed(stored, folder, release=None):
    """It runs today's code, unless a `release` is given."""
    unpack_home(stored, folder)
    with ExitStack() as stack:
        webhook = stack.enter_context(HttpReceiver())
        influx = stack.enter_context(Influx(folder / "influx"))
        config = "".join(f'mqtt_{name} = "{value}"\n' for name, value in LOGIN.items())
        config += stored_home.config(webhook.url)
        service = Service(folder, "--influx", influx.url, config=config)
        logins = read_json(stored / "logins.json")
        service.http.headers["Authorization"] = f"Bearer {logins['admin_token']}"
        stack.enter_context(release.running(service) if release else service)
        yield SimpleNamespace(service=service, influx=influx, webhook=webhook, logins=logins)
