"""A wave of nights and rhythms that a worker makes equals one that the service makes itself."""

import json
import os
import signal
from contextlib import closing

import pytest

from ingest.messages.delivery import Delivery
from ingest.messages.epochs import message_body
from sleepward.jobs import due_aggregation
from sleepward.jobs.due_aggregation import DueAggregation
from sleepward.jobs.periodic import in_transaction
from sleepward.processing import scoring
from storage.journal import Journal
from storage.tables import exclusions, progress, summaries
from stream_scoring.daily.monitor import Monitor
from tests.support.servers import is_running, wait_for
from tests.support.streams import START, epochs_of
from tests.support.wards import Ward

pytestmark = pytest.mark.skipif(os.cpu_count() < 2, reason="there is no second core")

DEVICES = 3


def counts(device, minutes):
    """Simulated: up by day, and still for eight hours. The last device lies still from day 3."""
    is_up = [(minute - 60 * device) % 1440 > 480 for minute in minutes]
    alive = 3 * 1440 if device == DEVICES - 1 else minutes.stop
    return [(200 + n * n % 97) * up * (n < alive) for n, up in zip(minutes, is_up, strict=True)]


def send(ward, minutes):
    ward.now = START + 60 * minutes.stop
    for device in range(DEVICES):
        body = message_body(epochs_of(counts(device, minutes), start=START + 60 * minutes.start))
        ward.deliver([Delivery(f"sleepward/oak/w{device}/epochs", json.dumps(body).encode(), 0)])


def finish(ward, job):
    def is_done():
        in_transaction(ward.context, job)
        return not ward.journal.query(progress.count_to_aggregate)

    wait_for(is_done)


def stored(ward):
    with ward.context.read() as tx:
        keys = range(1, DEVICES + 1)
        return (
            [summaries.read_nights(tx.db, key) for key in keys],
            [summaries.read_rhythms(tx.db, key) for key in keys],
            [progress.get_checkpoint(tx.db, "monitors", key) for key in keys],
            sorted((each.kind, each.raised_at, each.message) for each in ward.alerts(False)),
        )


@pytest.fixture
def plain(tmp_path):
    with Journal(tmp_path / "plain", create=True) as journal:
        yield Ward(journal)


@pytest.fixture
def job(monkeypatch):
    """With a worker that is ready, and stays. Batches leave all their aggregation to it."""
    monkeypatch.setattr(scoring, "_MOST_AGGREGATED", 0)
    monkeypatch.setattr(due_aggregation, "_SLICE_SECONDS", 60)
    with closing(DueAggregation()) as job, monkeypatch.context() as patch:
        job._worker.start()
        wait_for(lambda: job._worker.is_ready)
        patch.setattr(job, "close", lambda: None)
        yield job


def test_the_worker_makes_what_the_service_would(ward, plain, job, monkeypatch):
    parts = [range(at, at + 360) for at in range(0, 5 * 1440, 360)]
    for minutes in parts:
        send(plain, minutes)
        finish(plain, DueAggregation(may_use_worker=False))
    run_here, advance = [], Monitor.advance
    monkeypatch.setattr(Monitor, "advance", lambda *given: run_here.append(1) or advance(*given))
    for minutes in parts:
        send(ward, minutes)
        finish(ward, job)
    nights, rhythms, _, alerts = stored(ward)
    assert stored(ward) == stored(plain)
    assert min(map(len, (*nights, *rhythms))) >= 3
    assert alerts
    assert len(run_here) <= DEVICES * len(parts) // 4


def test_a_night_that_staff_exclude_meanwhile_is_not_filed_as_valid(ward, job):
    send(ward, range(1440))
    finish(ward, job)
    before = {night.date for night in stored(ward)[0][0] if night.final}
    send(ward, range(1440, 2880))
    in_transaction(ward.context, job)
    results = job._calls[0].results.result()
    (night,) = [e for e in results[0].events if getattr(e, "final", False) and e.date not in before]
    assert night.valid
    with ward.context.write() as tx:
        exclusions.set_excluded(tx.db, 1, night.date, True)
    finish(ward, job)
    (filed,) = [each for each in stored(ward)[0][0] if each.date == night.date]
    assert filed.invalid_reason == "excluded by staff"


@pytest.mark.parametrize("fault", [signal.SIGKILL, signal.SIGSTOP])
def test_a_wave_outlives_its_worker(ward, plain, job, fault, monkeypatch, caplog):
    monkeypatch.setattr(due_aggregation, "PATIENCE_SECONDS", 0.2)
    os.kill(pid := job._worker._process.pid, fault)
    for each, its_job in ((plain, DueAggregation(may_use_worker=False)), (ward, job)):
        send(each, range(2 * 1440))
        finish(each, its_job)
    assert stored(ward) == stored(plain)
    assert "going on without it" in caplog.text
    assert not is_running(pid)


def test_a_worker_is_started_for_a_wave_and_ends_with_it(ward, monkeypatch):
    monkeypatch.setattr(scoring, "_MOST_AGGREGATED", 0)
    monkeypatch.setattr(due_aggregation, "_WAVE_SUBJECTS", DEVICES)
    send(ward, range(10))
    with closing(DueAggregation()) as job:
        in_transaction(ward.context, job)
        assert is_running(pid := job._worker._process.pid)
        finish(ward, job)
        in_transaction(ward.context, job)
        assert not is_running(pid)
