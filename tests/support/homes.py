"""The service's logic on a real journal, with a clock that the test turns."""

import json

import pytest

from ingest.consumer import Delivery
from ingest.messages import message_body
from sleepward.notify.digest import send_due_digests
from sleepward.service import chores, residents
from sleepward.service.clock import Now
from sleepward.service.device_watch import watch_silence
from sleepward.service.home import Home
from sleepward.service.intake import store_batch
from sleepward.settings import Settings
from storage import outbox
from storage.alerts import list_alerts
from storage.epochs import END_OF_TIME, scored_rows
from storage.journal import Journal
from storage.subjects import find_subject
from tests.support.streams import START, epochs_of

HOOK = {"name": "hook", "webhook": "http://127.0.0.1:9/", "secret": "s"}
CHORES = (
    chores.score_overdue,
    chores.review_due,
    chores.keep_watch,
    watch_silence,
    send_due_digests,
    chores.repeat_names_and_alerts,
)


class Ward:
    """Site `oak`. Nothing is delivered: what would go out stays in the outbox."""

    def __init__(self, journal, **settings):
        quick = {"scorer": "cole-kripke", "rest_scorer": "cole-kripke", "settle_seconds": 0}
        self.journal, self.now, self.uptime = journal, START, 0
        self.restart(**quick | {"notify": [HOOK], "digest_time": "off"} | settings)

    def restart(self, **settings):
        self.settings = getattr(self, "settings", {}) | settings
        self.home = Home(self.journal, Settings(**self.settings))
        self.home.clock.now = lambda: Now(self.now, self.uptime, self.uptime)

    def wait(self, minutes):
        self.now += minutes * 60
        self.uptime += minutes * 60
        with self.home.change() as change:
            for chore in CHORES:
                while chore(change):
                    pass

    def send(self, device, epochs, battery=None, site="oak"):
        body = json.dumps(message_body(epochs, battery)).encode()
        store_batch(self.home, [Delivery(f"sleepward/{site}/{device}/epochs", body, 0)])

    def live(self, device, count=100, **options):
        """The minute that has just ended."""
        self.send(device, epochs_of([count], start=self.now - 60), **options)

    def enrol(self, resident, device=None, since=None, **details):
        with self.home.change() as change:
            subject = residents.enrol(change, "oak", resident, residents.Details(**details))
            if device:
                residents.assign(change, subject, device, since)

    def do(self, action, resident, *arguments):
        with self.home.change() as change:
            return action(change, find_subject(change.db, resident), *arguments)

    def rows(self, subject):
        with self.home.view() as view:
            return list(scored_rows(view.db, find_subject(view.db, subject).key))

    def alerts(self, unresolved=True):
        with self.home.view() as view:
            return list_alerts(view.db, unresolved=unresolved)[::-1]

    def outbox(self, channel="notify:hook", due_by=END_OF_TIME):
        with self.home.view() as view:
            entries = outbox.due_entries(view.db, channel, due_by, -1, max_bytes=2**30)
        return [entry.payload for entry in entries]

    def notices(self, **options):
        return [payload["notice"] for payload in self.outbox(**options)]


@pytest.fixture
def new_ward(tmp_path):
    with Journal(tmp_path / "data", create=True) as journal:
        yield lambda **settings: Ward(journal, **settings)


@pytest.fixture
def ward(new_ward):
    return new_ward()
