"""Removes from a subject's record the epochs that turn out to be someone else's."""

from dataclasses import replace
from datetime import datetime, timedelta

from sleepward.alerts import lifecycle
from sleepward.processing.processor import score_and_store
from sleepward.processing.stream_cache import load_stream
from sleepward.runtime.context import WriteTransaction
from storage.tables import epochs as epoch_store
from storage.tables import progress, summaries
from storage.tables.influx_repairs import request_repair
from storage.tables.rescores import invalidate_rescore
from storage.tables.subjects import Subject
from stream_scoring.engine.checkpoint import REWIND_SECONDS, checkpoint
from stream_scoring.epochs import Epoch, State
from stream_scoring.errors import ConflictError

MAX_MOVED_DAYS = 31
# A night or a rhythm that goes is stamped at most this long before the first moved epoch.
_SUMMARY_SECONDS = 3 * 86_400


def retract(tx: WriteTransaction, subject: Subject, since: int) -> list[Epoch]:
    """Remove and return their epochs from `since` on. What was made from them goes too."""
    db, key = tx.db, subject.key
    last, state = epoch_store.last_epoch_time(db, key), progress.get_progress(db, key)
    if last is None or state is None or last < since:
        return []
    if last - epoch_store.next_epoch_time(db, key, since) > MAX_MOVED_DAYS * 86_400:
        raise ConflictError(f"that would move more than {MAX_MOVED_DAYS} days of stored epochs")
    moved = epoch_store.read_epochs(db, key, since)
    stream = load_stream(tx, subject)
    epoch_store.delete_epochs(db, key, since)
    invalidate_rescore(db, key)
    if tx.settings.influx:
        request_repair(db, subject.site, subject.id, since - _SUMMARY_SECONDS)
    lifecycle.resolve_all(tx, subject, raised_from=since)
    last = epoch_store.last_epoch_time(db, key)
    if last is None or _is_summarised(tx, subject, since):
        # The monitor starts over on what is left, and finds again the nights that were theirs.
        progress.forget(db, key, "monitors")
        first_touched = datetime.fromtimestamp(since, tx.zone(subject.site)) - timedelta(days=2)
        summaries.delete_summaries(db, key, first_touched.date().isoformat())
    if last is None:
        progress.forget(db, key, "streams", "progress")
        return moved
    recent = epoch_store.read_epochs(db, key, last - REWIND_SECONDS)
    stream.cut(since, recent)
    progress.save_checkpoints(db, "streams", [(key, checkpoint(stream))])
    newest, unknown = recent[-1].time + recent[-1].seconds, State.MISSING.value
    state = replace(state, newest=newest, sleep=unknown, rest=unknown, aggregation_watermark=0)
    progress.save_progress(db, [state])
    score_and_store(tx, {subject: ()})
    return moved


def _is_summarised(tx: WriteTransaction, subject: Subject, since: int) -> bool:
    """Whether the newest night or rhythm may rest on data from `since` on."""
    day = datetime.fromtimestamp(since, tx.zone(subject.site)).date()
    eve = (day - timedelta(days=1)).isoformat()
    nights = summaries.read_nights(tx.db, subject.key, 1)
    rhythms = summaries.read_rhythms(tx.db, subject.key, 1)
    return any(rhythm.date > eve for rhythm in rhythms) or any(
        night.date >= eve and (night.get_up_time is None or night.get_up_time > since)
        for night in nights
    )
