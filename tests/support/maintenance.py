"""What the tests of backup, rescoring and erasure share."""

from datetime import UTC
from functools import cache

from click.testing import CliRunner
from typer.main import get_command

from sleepward.cli import app
from sleepward.processing.processor import score_and_store
from sleepward.processing.scoring import Mode
from storage.tables.subjects import find_subject
from stream_scoring.daily.policy import Policy
from stream_scoring.daily.report import make_report
from stream_scoring.engine.batching import Scoring
from stream_scoring.epochs import unbroken_runs
from stream_scoring.offline.recording import Recording, score_recording

_built_once = cache(get_command)  # building takes longer than most commands


def command(*arguments, typed=None):
    """Run one in this process, which saves its start. An InputError is raised, not printed."""
    return CliRunner().invoke(
        _built_once(app), list(map(str, arguments)), typed, catch_exceptions=False
    )


def send(ward, device, epochs, size=720):
    """As messages that arrive just as their last epoch ends."""
    for run in unbroken_runs(epochs, size):
        ward.now = max(ward.now, run[-1].time + run[-1].seconds)
        ward.send(device, run)


def close(ward, name):
    ward.do(lambda tx, subject: score_and_store(tx, {subject: ()}, Mode(close=True)), name)


def subject_of(ward, name):
    with ward.context.read() as tx:
        return find_subject(tx.db, name)


def finals_of(rows):
    return [(r.time, r.final, r.rest_final, r.final_probability) for r in rows]


def file_finals(epochs, sleep="cole-kripke", rest="cole-kripke"):
    """What `sleepward score` gives."""
    scored = score_recording(Recording(epochs), Scoring(sleep, rest))
    chances = [None if p != p else p for p in scored.final_probability[0].tolist()]
    return list(zip([e.time for e in epochs], *scored.final.tolist(), chances, strict=True))


def file_report(epochs, sleep="cole-kripke", rest="cole-kripke"):
    scored = score_recording(Recording(epochs), Scoring(sleep, rest))
    return make_report(scored.scored_epochs(), UTC, Policy())
