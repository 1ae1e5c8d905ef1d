"""Scores a subject's stored epochs again, and hands the result over to their live stream.

Scoring happens outside any write transaction, and only finals that differ are written. The live
stream runs on meanwhile; one transaction then catches up with it and replaces its scorers' state.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from sleepward.maintenance.replay import Replay
from sleepward.processing import reaggregation
from sleepward.processing.stream_cache import load_stream, save_stream
from sleepward.processing.subjects import save_and_announce
from sleepward.runtime.context import Context, ReadTransaction, WriteTransaction, scoring_of
from storage.queries.expiry import retained_from
from storage.tables import audit, epoch_blocks, rescores
from storage.tables import epochs as epoch_store
from storage.tables.devices import device_changes
from storage.tables.epochs import END_OF_TIME
from storage.tables.influx_repairs import request_repair
from storage.tables.progress import get_progress, save_progress
from storage.tables.rescores import Rescore
from storage.tables.subjects import Subject, get_subject, subject_by_key
from stream_scoring.engine.stream import Stream, Timing
from stream_scoring.engine.warm_up import REWIND_SECONDS
from stream_scoring.epochs import MAIN_TRACKS, Track
from stream_scoring.errors import ConflictError

EPOCHS_PER_SLICE = 2880


@dataclass
class RescoreResult:
    late_epochs: int = 0
    changed_finals: int = 0  # of the sleep track; a new probability alone is a change too
    changed_summaries: int = 0
    changed_anything: bool = False


def keys_to_rescore(tx: ReadTransaction) -> set[int]:
    """The subjects with usable late data, or with a rescore that was interrupted."""
    return rescores.unfinished_subjects(tx.db) | {
        key
        for key, newest in epoch_blocks.newest_late_times(tx.db).items()
        if newest >= _earliest(tx, key)
    }


def rescore(
    context: Context,
    subject: Subject,
    since: int = 0,
    scorer: str | None = None,
    rest_scorer: str | None = None,
    show: Callable[[float], None] = lambda _: None,
) -> RescoreResult:
    """A scorer that is given is saved for the subject; "" returns them to the site's scorer."""
    with context.write() as tx:
        current = get_subject(tx.db, subject.site, subject.id)
        if current is None or current.key != subject.key:
            raise ConflictError(f"{subject.id} was erased meanwhile")
        subject = current
        job = _begin(tx, subject, since, scorer, rest_scorer)
        first = epoch_store.next_epoch_time(tx.db, subject.key, retained_from(tx.db, subject.key))
        changes = [at for at in device_changes(tx.db, subject.key) if at <= tx.time]
        scoring = scoring_of(tx.settings, subject.site, _with_scorers(subject, job))
    replay, result = Replay(subject.key, scoring, first, job.since), RescoreResult()
    replay.stream.device_changes = changes
    is_caught_up = False
    while not is_caught_up:
        with context.read() as tx:
            progress = get_progress(tx.db, subject.key)
            end = progress.watermark if progress else 0
            is_caught_up = replay.run_to(tx.db, end, EPOCHS_PER_SLICE)
        if replay.finals or replay.late:
            with _checked_slice(context, subject, job) as tx:
                _write(tx, subject, replay, result)
        show(1 if is_caught_up else (replay.position - first) / (end - first))
    with _checked_slice(context, subject, job) as tx:
        subject = _hand_over(tx, subject_by_key(tx.db, subject.key), job, replay)
        _write(tx, subject, replay, result)

    with context.read() as tx:
        fresh = reaggregation.reaggregate(tx, subject, job.since)
    with _checked_slice(context, subject, job) as tx:
        changed_from = _stored(tx, subject).changed_from
        if fresh:
            reaggregation.apply(tx, subject_by_key(tx.db, subject.key), fresh)
            changed_from = min(changed_from, fresh.changed_from)
            result.changed_summaries = fresh.changed
        result.changed_anything = changed_from < END_OF_TIME
        if result.changed_anything and tx.settings.influx:
            # From a whole hour, so that the bin around the first change is written again too.
            request_repair(tx.db, subject.site, subject.id, changed_from // 3600 * 3600)
        who, detail = audit.command_line(), {"scorer": job.scorer, "rest_scorer": job.rest_scorer}
        audit.record(tx.db, tx.time, who, "resident.rescore", subject.site, subject.id, detail)
        rescores.end_rescore(tx.db, subject.key)
    return result


def _earliest(tx: ReadTransaction, key: int) -> int:
    """Where rescoring may start: a week after retention's cut, since scorers need warming up."""
    cut = retained_from(tx.db, key)
    return cut and cut + REWIND_SECONDS


def _begin(
    tx: WriteTransaction, subject: Subject, since: int, scorer: str | None, rest_scorer: str | None
) -> Rescore:
    """Start a rescore, merged with any interrupted one of the same subject."""
    job = rescores.get_rescore(tx.db, subject.key)
    job = job or Rescore(subject.key, 0, since, None, None, END_OF_TIME)
    job = job._replace(
        run=job.run + 1,
        since=max(min(since, job.since), _earliest(tx, subject.key)),
        scorer=job.scorer if scorer is None else scorer,
        rest_scorer=job.rest_scorer if rest_scorer is None else rest_scorer,
    )
    rescores.save_rescore(tx.db, job)
    return job


def _with_scorers(subject: Subject, job: Rescore) -> Subject:
    return subject._replace(
        scorer=subject.scorer if job.scorer is None else job.scorer or None,
        rest_scorer=subject.rest_scorer if job.rest_scorer is None else job.rest_scorer or None,
    )


def _stored(tx: ReadTransaction, subject: Subject) -> Rescore:
    job = rescores.get_rescore(tx.db, subject.key)
    if job is None:
        raise ConflictError(f"{subject.id} was erased or rescored by another command meanwhile")
    return job


@contextmanager
def _checked_slice(context: Context, subject: Subject, job: Rescore) -> Iterator[WriteTransaction]:
    with context.time_slice() as tx:
        if _stored(tx, subject).run != job.run:
            raise ConflictError(f"{subject.id}'s epochs changed during the rescore; run it again")
        yield tx


def _write(tx: WriteTransaction, subject: Subject, replay: Replay, result: RescoreResult) -> None:
    rescores.replace_finals(tx.db, subject.key, replay.finals)
    rescores.accept_late(tx.db, subject.key, replay.late)
    job = _stored(tx, subject)
    earliest = min([job.changed_from, *replay.late, *(final.time for final in replay.finals)])
    rescores.save_rescore(tx.db, job._replace(changed_from=earliest))
    result.late_epochs += len(replay.late)
    result.changed_finals += sum(final.track == Track.SLEEP for final in replay.finals)
    replay.finals, replay.late = [], []


def _hand_over(tx: WriteTransaction, subject: Subject, job: Rescore, replay: Replay) -> Subject:
    db, live = tx.db, load_stream(tx, subject)
    if (chosen := _with_scorers(subject, job)) != subject:
        subject = save_and_announce(tx, chosen)
    fresh = replay.stream
    scoring = scoring_of(tx.settings, subject.site, subject)
    if fresh.scoring.signature(60) != scoring.signature(60):
        raise ConflictError(f"{subject.id}'s scorer changed during the rescore; run it again")
    progress = get_progress(db, subject.key)
    if progress is None or live.ordered is None:
        return subject
    ordered_until = _ordered_until(live)
    while not replay.run_to(db, ordered_until, EPOCHS_PER_SLICE):
        pass
    if fresh.ordered is None:
        return subject
    (pending := live.pending).drop_before(ordered_until)
    if min(live.watermark) >= ordered_until and (live.heard_at is None or pending):
        replay.close(db)  # as the live stream had done, when its device fell silent
    # Retract the old scorer's finals that a scorer with a longer look-ahead has not reached yet.
    for track, through in zip(Track, fresh.watermark, strict=False):
        replay.finals += [
            final
            for final in rescores.finals_from(db, subject.key, track, through)
            if final.time < ordered_until
        ]
    fresh.speculative, fresh.pending, fresh.after_history = None, pending, live.after_history
    fresh.waiting_since, fresh.heard_at = live.waiting_since if pending else None, live.heard_at
    save_stream(tx, subject, fresh)
    timing = Timing(tx.settings.grace_seconds, tx.settings.settle_seconds)
    progress = replace(
        progress,
        first=min(progress.first, epoch_store.next_epoch_time(db, subject.key, job.since)),
        watermark=min(fresh.watermark[track] for track in MAIN_TRACKS),
        deadline=fresh.deadline(timing),
    )
    save_progress(db, [progress])
    return subject


def _ordered_until(live: Stream) -> int:
    """The end of the gapless epochs, including those that wait for a warm-up."""
    assert live.ordered is not None
    time = live.ordered.time
    for run in live.pending.runs:
        if run.start != time:
            break
        time = run.end
    return time
