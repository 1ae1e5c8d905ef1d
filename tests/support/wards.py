"""The service's logic on a real journal, with a clock that the test turns."""

import json

import pytest

from ingest.messages.delivery import Delivery
from ingest.messages.epochs import message_body
from sleepward.jobs.due_aggregation import DueAggregation
from sleepward.jobs.periodic import periodic_jobs
from sleepward.residents import enrolment
from sleepward.runtime.clock import Now
from sleepward.runtime.context import Context
from sleepward.settings import Settings
from storage import outbox
from storage.journal import Journal
from storage.tables.alerts import list_alerts
from storage.tables.epochs import END_OF_TIME, scored_rows
from storage.tables.subjects import find_subject
from tests.support.ingestion import Ingestion
from tests.support.streams import START, epochs_of

HOOK = {"name": "hook", "webhook": "http://127.0.0.1:9/", "secret": "s"}


class Ward:
    """Site `oak`. Nothing is delivered: what would go out stays in the outbox."""

    def __init__(self, journal, **settings):
        quick = {"scorer": "cole-kripke", "rest_scorer": "cole-kripke", "settle_seconds": 0}
        self.journal, self.now, self.uptime = journal, START, 0
        self.restart(**quick | {"notify": [HOOK], "digest_time": "off"} | settings)

    def restart(self, **settings):
        self.settings = getattr(self, "settings", {}) | settings
        self.use(Context(self.journal, Settings(**self.settings)))
        self.context.clock.now = lambda: Now(self.now, self.uptime, self.uptime)

    def use(self, context):
        self.context, self.ingestion = context, Ingestion(context)
        self.processor = self.ingestion.processor
        self.jobs = periodic_jobs(self.processor, DueAggregation(may_use_worker=False))

    def wait(self, minutes):
        self.now += minutes * 60
        self.uptime += minutes * 60
        for job in self.jobs:
            # Tests of retention run it themselves, to see what each step deletes.
            while job.name != "prune" and job.run():
                pass

    def deliver(self, deliveries):
        """One batch, and then whatever of it admission control has deferred."""
        self.ingestion.deliver(deliveries)
        self.ingestion.drain()

    def send(self, device, epochs, battery=None, site="oak"):
        body = json.dumps(message_body(epochs, battery)).encode()
        self.deliver([Delivery(f"sleepward/{site}/{device}/epochs", body, 0)])

    def live(self, device, count=100, **options):
        """The minute that has just ended."""
        self.send(device, epochs_of([count], start=self.now - 60), **options)

    def enrol(self, resident, device=None, since=None, **details):
        with self.context.write() as tx:
            subject = enrolment.enrol(tx, "oak", resident, enrolment.Details(**details))
            if device:
                enrolment.assign(tx, subject, device, since)

    def do(self, action, resident, *arguments):
        with self.context.write() as tx:
            return action(tx, find_subject(tx.db, resident), *arguments)

    def rows(self, subject):
        with self.context.read() as tx:
            return list(scored_rows(tx.db, find_subject(tx.db, subject).key))

    def alerts(self, unresolved=True):
        with self.context.read() as tx:
            return list_alerts(tx.db, unresolved=unresolved)[::-1]

    def outbox(self, channel="notify:hook", due_by=END_OF_TIME):
        with self.context.read() as tx:
            entries = outbox.due_entries(tx.db, channel, due_by, -1, max_bytes=2**30)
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
