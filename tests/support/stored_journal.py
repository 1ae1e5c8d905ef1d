"""Stores a small journal of the newest format, of simulated data, for the migration test.

Run `python -m tests.support.stored_journal` once, when a format is about to be released. A journal
of a released format is never made again: it stands for those that users have.
"""

import gzip
import json
import random
import tempfile
from pathlib import Path

import numpy as np

from ingest.messages.delivery import Delivery
from ingest.messages.epochs import message_body
from ingest.messages.raw import raw_body
from sleepward.access import accounts
from sleepward.access.passwords import hash_password
from sleepward.alerts import lifecycle
from sleepward.maintenance import erase
from sleepward.maintenance.rescore import rescore
from sleepward.residents import enrolment
from storage import backups
from storage.journal import Journal, set_meta
from storage.migrations import MIGRATIONS
from storage.tables import credentials, retry_queue
from storage.tables.accounts import User
from stream_scoring.daily.records import DiaryEntry, Finding
from stream_scoring.raw.samples import Samples
from tests.support.maintenance import send, subject_of
from tests.support.streams import START, epochs_of
from tests.support.wards import Ward

FOLDER = Path(__file__).parent.parent / "storage" / "journals"
STORED_AT = START + 2400 * 60
PASSWORD = "simulated password"
# Each subject's scorers, the minute at which their recording begins, and how it stands.
SUBJECTS = {
    "steady": ("adaptive", "adaptive", 0),  # with nights, and a checkpoint that lags
    "holed": ("sadeh+webster-rules", "cole-kripke", 2100),  # waits for a hole
    "queued": ("cole-kripke", "cole-kripke", 500),  # has a message queued, and one held
}


def recording_of(name):
    """On to five hours after the journal was stored. `random()` is the same in every Python."""
    draw, first = random.Random(name).random, SUBJECTS[name][2]
    counts = []
    for minute in range(first, 2700):
        is_night = 60 <= minute % 1440 < 540
        counts.append(int(draw() * 400) * (draw() < (0.05 if is_night else 0.8)))
    return epochs_of(counts, start=START + 60 * first)


def make_journal(file):
    with tempfile.TemporaryDirectory() as folder, Journal(Path(folder), create=True) as journal:
        ward = Ward(journal, influx="http://127.0.0.1:9")
        _add_streams(ward)
        _add_the_rest(ward)
        ward.context.share_settings()
        backups.copy_journal(journal.path, copy := Path(folder) / "copy")
        file.write_bytes(gzip.compress(copy.read_bytes(), mtime=0))


def _add_streams(ward):
    for name, (sleep, rest, _) in SUBJECTS.items():
        details = {"display_name": f"Simulated {name}", "scorer": sleep, "rest_scorer": rest}
        ward.enrol(name, f"{name}-watch", START, **details)
    steady, holed, queued = (recording_of(name)[:-300] for name in SUBJECTS)
    send(ward, "steady-watch", steady[:-3])
    send(ward, "steady-watch", steady[-3:], size=1)
    send(ward, "holed-watch", holed[:200] + holed[230:])
    send(ward, "queued-watch", queued[:100])
    topic = "sleepward/oak/queued-watch/epochs"
    ward.ingestion.deliver([Delivery(topic, _json(message_body(queued[110:])), 0)])
    with ward.context.write() as tx:
        retry_queue.add(tx.db, topic, _json(message_body(queued[100:110])))


def _add_the_rest(ward):
    samples = Samples(STORED_AT - 30, 10, np.ones((50, 3)))
    for topic, body in (("raw/raw", raw_body(samples, 60)), ("broken/epochs", {})):
        ward.deliver([Delivery(f"sleepward/oak/{topic}", _json(body), 0)])
    for device in ("erased", "rescored"):
        send(ward, device, epochs_of([5] * 20, start=STORED_AT - 1200))
    ward.do(erase.begin, "erased")
    rescore(ward.context, subject_of(ward, "rescored"), scorer="sadeh")
    ward.do(enrolment.add_diary, "steady", [DiaryEntry(START + 3600, START + 9 * 3600)])
    with ward.context.write() as tx:
        db, now = tx.db, tx.time
        finding = Finding("battery_low", "device", now, "A simulated alert.")
        lifecycle.open_alert(tx, "oak", subject_of(ward, "steady"), finding)
        user = User("nurse", "carer", ("oak",), hash_password(PASSWORD, (1024, 8, 1)), now, False)
        accounts.add_user(db, now, "cli:simulated", user)
        device = credentials.Credential("device.oak.w", "device.oak.w", "device", "oak", "w", now)
        secrets = {
            "token": accounts.add_token(db, now, "cli:simulated", "screen", "viewer", None),
            "device": credentials.add(db, device),
        }
        set_meta(db, "test_secrets", json.dumps(secrets))  # they open nothing but this journal
        set_meta(db, "simulated", 1)
        db.execute("UPDATE audit SET who = 'cli:simulated'")


def _json(body):
    return json.dumps(body).encode()


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    make_journal(stored := FOLDER / f"{len(MIGRATIONS)}.sqlite3.gz")
    print(f"Stored {stored.name}, {stored.stat().st_size:,} bytes")
