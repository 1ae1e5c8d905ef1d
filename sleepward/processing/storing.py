"""Store: writes scored epochs to the journal, and their InfluxDB points to its outbox.

Points gather in `tx.points`, as lines of InfluxDB's protocol. As the transaction commits they
become compressed entries in the outbox's InfluxDB channel, for a relay to send.
"""

from collections import Counter
from collections.abc import Iterator, Mapping

from sleepward.alerts.live_states import announce_state
from sleepward.processing.aggregation import aggregate, note_scorer_change
from sleepward.processing.scoring import Scored
from sleepward.processing.stream_cache import Loaded, StreamCache
from sleepward.runtime.buffered_state import buffered_state_points
from sleepward.runtime.context import WriteTransaction
from storage.encoding.log_entries import encode
from storage.influx import schema as influx_schema
from storage.influx.schema import BIN_SECONDS
from storage.tables import epoch_changes
from storage.tables import epochs as epoch_store
from storage.tables.progress import log_progress, save_checkpoints, save_progress
from storage.tables.subjects import Subject
from stream_scoring.engine.checkpoint import checkpoint
from stream_scoring.engine.events import Provisional, Update
from stream_scoring.engine.stream import Stream
from stream_scoring.epochs import MAIN_TRACKS, Epoch, Track

# A fold rewrites a block and a checkpoint. The rarer it is, the more a start after a crash replays.
EPOCHS_PER_FOLD = 180
_MOST_LOGGED_FINALS = 400  # a longer run, as from a backlog, is folded at once
_DAY = 86_400
_SUBJECTS_PER_BIN_MINUTE = 2048
_MAIN_TRACKS, _SLEEP = len(MAIN_TRACKS), Track.SLEEP

_BinRange = tuple[Subject, int, int]


def store(tx: WriteTransaction, scored: Scored, cache: StreamCache) -> list[float]:
    """Returns the seconds from the end of each run of epochs to its final sleep states."""
    group, updates = scored.subjects, scored.updates
    for each in group:
        _update_progress(tx, each, updates[each.stream])
    started = [each for each in group if each.progress.newest]  # those with a scored epoch
    to_log, to_fold = _split_off_folds(started, updates) if scored.may_log else ([], started)
    for each in to_fold:
        epoch_changes.add_states(tx.db, each.subject.key, updates[each.stream])
        each.must_save_progress = each.stream.needs_checkpoint = True
    due_bins = [span for each in started for span in _settle_bins(each)]
    cache.save(tx, group)
    log_progress(tx.db, [(each.progress, encode(updates[each.stream])) for each in to_log])
    to_save = [each.progress for each in started if each.must_save_progress]
    save_progress(tx.db, to_save, with_offsets=True)
    for each in group:
        if repeats := updates[each.stream].passed_over:
            _store_repeats(tx, each, repeats)
    if tx.settings.influx:
        _add_points(tx, started, updates, due_bins)
    if scored.aggregate_now:
        due = [each.progress for each in started if each.progress.is_aggregation_due]
        for each in started:
            aggregate(tx, each.subject, each.progress)
        save_progress(tx.db, due)
    finals = [run for each in updates.values() for run in each.finals if run.track == _SLEEP]
    tx.counts["epochs_stored"] += scored.epochs_received
    tx.counts["epochs_final"] += sum(len(run.states) for run in finals)
    return [tx.now.wall - run.end for run in finals]


def _split_off_folds(
    group: list[Loaded], updates: Mapping[Stream, Update]
) -> tuple[list[Loaded], list[Loaded]]:
    """Those whose states go to the log, and those whose turn it is to have theirs folded."""
    to_log, to_fold = list[Loaded](), list[Loaded]()
    for each in group:
        progress, update = each.progress, updates[each.stream]
        added = len(update.provisionals) or 1
        # Staggered by subject, or everyone's would come in the same minute.
        is_due = (progress.logged + progress.subject) % EPOCHS_PER_FOLD + added >= EPOCHS_PER_FOLD
        progress.logged = (progress.logged + added) % EPOCHS_PER_FOLD
        is_long = update.finals and len(update.finals[0].states) > _MOST_LOGGED_FINALS
        (to_fold if is_due or is_long else to_log).append(each)
    return to_log, to_fold


def _store_repeats(tx: WriteTransaction, loaded: Loaded, repeats: list[Epoch]) -> None:
    """Epochs whose place was already taken: duplicates, clashes and late data."""
    kinds = Counter(epoch_changes.add_repeats(tx.db, loaded.subject.key, repeats))
    tx.counts.update({f"epochs_{kind}": count for kind, count in kinds.items()})
    tx.counts["epochs_stored"] -= len(repeats) - kinds["late"]
    if kinds["late"]:  # a stored epoch has changed, so a replay would differ
        save_checkpoints(tx.db, "streams", [(loaded.subject.key, checkpoint(loaded.stream))])


def _update_progress(tx: WriteTransaction, loaded: Loaded, update: Update) -> None:
    progress, stream = loaded.progress, loaded.stream
    if stream.has_new_scorers:
        note_scorer_change(tx, loaded.subject, progress.watermark)
        stream.has_new_scorers, stream.needs_checkpoint = False, True
    was_due = progress.is_aggregation_due
    progress.watermark = min(stream.watermark[:_MAIN_TRACKS])
    if update.provisionals:
        _note_provisionals(tx, loaded, update.provisionals)
    if update.warmed_up and progress.warming_up:
        # The fork never saw this backlog, and a later hole could keep it in use for hours.
        progress.warming_up, stream.speculative, stream.needs_checkpoint = False, None, True
    loaded.must_save_progress |= progress.is_aggregation_due != was_due


def _note_provisionals(tx: WriteTransaction, loaded: Loaded, new: list[Provisional]) -> None:
    # Provisionals compare by their epoch's time, which no two share.
    progress, earliest, latest = loaded.progress, min(new).epoch.time, max(new)
    if not 0 < progress.first <= earliest:
        progress.first, loaded.must_save_progress = earliest, True
    if (end := latest.epoch.time + latest.epoch.seconds) > progress.newest:
        if tx.notifies:
            announce_state(tx, loaded.subject, progress, latest)
        progress.newest, progress.warming_up = end, latest.warming_up
        progress.sleep, progress.rest = latest.sleep, latest.rest
        if len(new) > 1 and tx.settings.influx:  # spares a live epoch the look-up
            tx.points.extend(buffered_state_points(tx, loaded.subject, progress))


def _settle_bins(loaded: Loaded) -> list[_BinRange]:
    """The actogram's bins that no more data can change."""
    subject, progress, stream = loaded.subject, loaded.progress, loaded.stream
    # A large service staggers live subjects' bins by up to 9 min, to spread the load.
    delay = subject.key // _SUBJECTS_PER_BIN_MINUTE % 10 * 60 if stream.heard_at is not None else 0
    settled = (stream.ordered.time - delay) // BIN_SECONDS * BIN_SECONDS if stream.ordered else 0
    if (start := progress.binned_through) >= settled:
        return []
    progress.binned_through = settled
    return [(subject, max(start, progress.first // BIN_SECONDS * BIN_SECONDS), settled)]


def _add_points(
    tx: WriteTransaction,
    group: list[Loaded],
    updates: Mapping[Stream, Update],
    bins: list[_BinRange],
) -> None:
    for each in group:
        update = updates[each.stream]
        tx.points.extend(influx_schema.provisional_points(each.subject, update.provisionals))
        for run in update.finals:
            tx.points.extend(influx_schema.final_points(each.subject, run))
    if days := [day for each in bins for day in _days_with_epochs(tx, *each)]:
        read = epoch_store.read_many_minutes(tx.db, [(s.key, start, end) for s, start, end in days])
        for (subject, _, _), minutes in zip(days, read, strict=True):
            tx.points.extend(influx_schema.activity_points(subject, minutes, tx.zone(subject.site)))


def _days_with_epochs(
    tx: WriteTransaction, subject: Subject, start: int, end: int
) -> Iterator[_BinRange]:
    while start + _DAY < end:
        yield subject, start, start + _DAY
        start = epoch_store.next_epoch_time(tx.db, subject.key, start + _DAY)
        start -= start % BIN_SECONDS
    if start < end:
        yield subject, start, end
