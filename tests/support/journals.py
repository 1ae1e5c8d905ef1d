"""A journal filled by the service's own scoring, without a broker."""

from contextlib import contextmanager

from sleepward.service.home import Home
from sleepward.service.routing import subject_called
from sleepward.service.scoring import score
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
        home = Home(journal, settings)
        home.share_settings()
        yield home


def feed(home, subject_id, start, counts, seconds=60, **fields):
    epochs = [
        Epoch(start + seconds * n, seconds, count, **fields) for n, count in enumerate(counts)
    ]
    with home.change() as change:
        subject = subject_called(change, "home", subject_id)
        score(change, {subject: epochs})
    return subject
