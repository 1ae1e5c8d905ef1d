"""The HTTP application in this process, on the journal of a `ward`, with accounts."""

import httpx

from ingest.mqtt.address import BrokerAddress
from sleepward.access import accounts
from sleepward.access.passwords import hash_password
from sleepward.runtime.status import Status
from sleepward.web.app import create_app
from storage.tables.accounts import User

PASSWORD = "tall green kettle"
BROKER = BrokerAddress("127.0.0.1", 1883)
URL = "http://localhost:8080"


def add_user(journal, name, role, sites=None, screen=False):
    """With a hash that is quick to check."""
    user = User(name, role, sites, hash_password(PASSWORD, cost=(16, 1, 1)), 0, screen)
    with journal.write() as db:
        accounts.add_user(db, 0, "cli:test", user)


class WebApp:
    def __init__(self, ward, authenticate=True):
        self.ward, self.status = ward, Status(ward.journal)
        self.status.report("broker", None)
        self.app = create_app(ward.context, self.status, BROKER, authenticate=authenticate)
        if authenticate:
            self.logins = self.app.state.logins
            self.logins.clock = lambda: ward.now
            self.logins.throttle.clock = lambda: ward.uptime

    def client(self, address="192.0.2.1", url=URL, **options):
        """The address is only what the app is told: nothing leaves the process."""
        transport = httpx.ASGITransport(self.app, client=(address, 1))
        return httpx.AsyncClient(transport=transport, base_url=url, **options)

    def token(self, name, role, sites=None, expires_at=None):
        with self.ward.journal.write() as db:
            secret = accounts.add_token(db, 0, "cli:test", name, role, sites, expires_at)
        return self.client(headers={"Authorization": f"Bearer {secret}"})

    async def browser(self, name, password=PASSWORD, **options):
        client = self.client(headers={"Origin": options.get("url", URL)}, **options)
        (await log_in(client, name, password)).raise_for_status()
        return client


async def log_in(client, name, password=PASSWORD):
    return await client.post("/api/v1/session", json={"name": name, "password": password})
