"""Backlogs that are scored on the second core get the states that one core gives them."""

import json
import os
import signal
import sys
from functools import cache

import pytest

from ingest.messages.delivery import Delivery
from ingest.messages.epochs import message_body
from sleepward.jobs.queued_messages import process_deferred
from sleepward.processing import scoring_ahead
from sleepward.processing.remote_pipelines import RemotePipelines
from sleepward.processing.scoring_ahead import ScoringAhead
from sleepward.residents import history_import
from storage.tables.subjects import find_subject
from stream_scoring.engine.batching import Job, Scoring, run_jobs
from stream_scoring.offline.recording import Recording, score_recording
from stream_scoring.operators import Scorer
from stream_scoring.scorers.adaptive import Adaptive
from stream_scoring.scorers.registry import OPERATORS
from tests.support.hearts import with_simulated_heart
from tests.support.servers import is_running, wait_for
from tests.support.streams import START, simulated_epochs

pytestmark = pytest.mark.skipif(os.cpu_count() < 2, reason="there is no second core")

DAYS = 8


@cache
def recording(seed):
    return simulated_epochs(DAYS * 1440, seed=seed)


@cache
def states_of_file(seed):
    scored = score_recording(Recording(recording(seed)), Scoring("adaptive", "adaptive"))
    return list(zip(scored.provisional[0].tolist(), scored.final[0].tolist(), strict=True))


def messages(device, epochs, size):
    bodies = (message_body(epochs[at : at + size]) for at in range(0, len(epochs), size))
    return [Delivery(f"sleepward/oak/{device}/epochs", json.dumps(b).encode(), 0) for b in bodies]


def stored_states(ward, subject):
    ward.wait(7 * 60)
    return [(row.provisional, row.final) for row in ward.rows(subject)]


@pytest.fixture
def ward(new_ward):
    ward = new_ward(scorer="adaptive", rest_scorer="adaptive")
    ward.now = START + DAYS * 86_400
    return ward


@pytest.fixture
def ahead():
    with ScoringAhead() as ahead:
        ahead.worker.start()
        wait_for(lambda: ahead.worker.is_ready)
        yield ahead


@pytest.fixture
def scored_here(monkeypatch):
    """How many epochs each call scores in this process."""
    sizes, learn = [], Adaptive.learn

    def counting(self, state, steps, first_step):
        sizes.append(steps.size)
        return learn(self, state, steps, first_step)

    monkeypatch.setattr(Adaptive, "learn", counting)
    return sizes


@pytest.mark.parametrize(
    ("devices", "size", "known", "settle_seconds"),
    [(1, 1440, 5, 0), (3, 2880, 0, 0), (2, 10_080, 5, 0), (1, 120, 5, 0), (1, 2880, 0, 60)],
)
def test_a_backlog_gets_the_states_of_the_file(
    ward, ahead, scored_here, devices, size, known, settle_seconds
):
    ward.restart(settle_seconds=settle_seconds)
    for seed in range(devices):
        if known:
            ward.send(f"w{seed}", recording(seed)[:known])
        ward.ingestion.deliver(messages(f"w{seed}", recording(seed)[known:], size))
    scored_here.clear()
    while process_deferred(ward.processor, ahead):
        pass
    assert sum(scored_here) < devices * 1000  # a short end is not worth sending
    for seed in range(devices):
        assert stored_states(ward, f"w{seed}") == states_of_file(seed)


def test_an_import_gets_the_states_of_the_file(ward, ahead, scored_here, monkeypatch):
    monkeypatch.setattr(history_import, "ScoringAhead", lambda: ahead)
    history_import.import_recording(ward.context, "oak", "ada", Recording(recording(0)))
    assert sum(scored_here) < 500  # the missing epochs that close the recording
    assert stored_states(ward, "ada") == states_of_file(0)


@pytest.mark.parametrize("fault", [signal.SIGKILL, signal.SIGSTOP])
def test_a_backlog_outlives_the_process(ward, ahead, fault, monkeypatch, caplog):
    monkeypatch.setattr(scoring_ahead, "PATIENCE_SECONDS", 0.5)
    pid = ahead.worker._process.pid
    ward.ingestion.deliver(messages("w", recording(0), 1440))
    os.kill(pid, fault)
    while process_deferred(ward.processor, ahead):
        pass
    assert "going on without it" in caplog.text
    assert not is_running(pid)
    assert stored_states(ward, "w") == states_of_file(0)


def test_a_process_that_cannot_start_is_done_without(ward, monkeypatch, caplog):
    monkeypatch.setattr(sys, "executable", "/nowhere/python")
    monkeypatch.setattr(history_import, "WORTHWHILE_EPOCHS", 0)
    history_import.import_recording(ward.context, "oak", "ada", Recording(recording(0)))
    assert "FileNotFoundError" in caplog.text
    assert stored_states(ward, "ada") == states_of_file(0)


def test_a_result_that_builds_on_other_epochs_is_not_used(ward, ahead):
    epochs = recording(0)
    ward.send("w", epochs[:1440])
    with ward.context.read() as tx:
        subject = find_subject(tx.db, "w")
        ahead.expect(tx, subject, recording(1)[1440:2880])  # never sent
        ahead.expect(tx, subject, epochs[2880:5760])
    ward.send("w", epochs[1440:2880])
    ward.ingestion.deliver(messages("w", epochs[:1440], 1440))  # uses up this batch's budget
    ward.ingestion.deliver(messages("w", epochs[2880:], 2880))
    while process_deferred(ward.processor, ahead):
        pass
    assert stored_states(ward, "w") == states_of_file(0)


def test_every_scorer_gives_the_same_in_the_process():
    epochs, remote = with_simulated_heart(simulated_epochs(300)), RemotePipelines()
    remote.worker.start()
    try:
        for name, stage in OPERATORS.items():
            spec = name if issubclass(stage, Scorer) else f"sadeh+{name}"
            only_stages = getattr(stage, "only_stages", False)
            scoring = Scoring("sadeh", "sadeh", spec) if only_stages else Scoring(spec, spec)
            here, there = (
                Job(scoring, scoring.blank_cursor(START, 60), epochs, True) for _ in "ab"
            )
            run_jobs([here])
            remote.worker.submit(run_jobs, [there], remote.advance).result()
            assert here == there, name
    finally:
        remote.worker.stop()
