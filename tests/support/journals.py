"""A journal filled by the service's own scoring, without a broker."""

from contextlib import contextmanager

from sleepward.processing.processor import score_and_store
from sleepward.processing.subjects import subject_called
from sleepward.runtime.context import Context
from sleepward.settings import Settings
from storage.journal import Journal
from stream_scoring.epochs import Epoch


@contextmanager
def home_in(folder):
    settings = Settings(
        data=folder,
        timezone="Europe/Berlin",
        scorer="sadeh",
        rest_scorer="sadeh+median-cascade",
        settle_seconds=0,
    )
    with Journal(folder, create=True) as journal:
        context = Context(journal, settings)
        context.share_settings()
        yield context


def feed(context, subject_id, start, counts, seconds=60, **fields):
    epochs = [
        Epoch(start + seconds * n, seconds, count, **fields) for n, count in enumerate(counts)
    ]
    with context.write() as tx:
        subject = subject_called(tx, "home", subject_id)
        score_and_store(tx, {subject: epochs})
    return subject
