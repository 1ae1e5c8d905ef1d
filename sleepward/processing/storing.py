"""Store: writes scored epochs to the journal, and their InfluxDB points to its outbox.

Points gather in `tx.points`, as lines of InfluxDB's protocol. As the transaction commits they
become compressed entries in the outbox's InfluxDB channel, for a relay to send.
"""

from sleepward.alerts.live_states import announce_state
from sleepward.processing.aggregation import aggregate, note_scorer_change
from sleepward.processing.scoring import Scored
from sleepward.processing.stream_cache import Loaded, StreamCache
from sleepward.runtime.buffered_state import buffered_state_points
from sleepward.runtime.context import WriteTransaction
from storage.influx import schema as influx_schema
from storage.influx.schema import BIN_SECONDS
from storage.tables import epochs as epoch_store
from storage.tables.progress import save_progress
from storage.tables.subjects import Subject
from stream_scoring.engine.events import Update
from stream_scoring.epochs import MAIN_TRACKS, Track

_DAY = 86_400
_SUBJECTS_PER_BIN_MINUTE = 2048
_MAIN_TRACKS = len(MAIN_TRACKS)

_BinRange = tuple[Subject, int, int]


def store(tx: WriteTransaction, scored: Scored, cache: StreamCache) -> list[float]:
    """Returns the seconds from the end of each run of epochs to its final sleep states."""
    group, updates = scored.subjects, scored.updates
    epoch_store.add_states(tx.db, [(each.subject.key, updates[each.stream]) for each in group])
    due_bins: list[_BinRange] = []
    for each in group:
        update = updates[each.stream]
        if update.passed_over:
            _store_repeats(tx, each, update)
        if each.stream.has_new_scorers:
            note_scorer_change(tx, each.subject, each.progress.watermark)
            each.stream.has_new_scorers, each.offset = False, None
        _update_progress(tx, each, update)
        if update.warmed_up and each.progress.warming_up:
            # The fork never saw this backlog, and a later hole could keep it in use for hours.
            each.progress.warming_up, each.stream.speculative = False, None
        if each.progress.newest:
            _add_state_points(tx, each.subject, update)
            due_bins += _settle_bins(tx, each)
    _add_activity_points(tx, due_bins)
    cache.save(tx, group, updates)
    started = [each for each in group if each.progress.newest]  # those with a scored epoch
    if scored.aggregate_now:
        for each in started:
            aggregate(tx, each.subject, each.progress)
    save_progress(tx.db, [each.progress for each in started], with_offsets=True)
    finals = [run for each in updates.values() for run in each.finals if run.track == Track.SLEEP]
    tx.counts["epochs_stored"] += scored.epochs_received
    tx.counts["epochs_final"] += sum(len(run.states) for run in finals)
    return [tx.now.wall - run.end for run in finals]


def _store_repeats(tx: WriteTransaction, loaded: Loaded, update: Update) -> None:
    """Epochs whose place was already taken: duplicates, clashes and late data."""
    for epoch in update.passed_over:
        kind = epoch_store.add_repeat(tx.db, loaded.subject.key, epoch)
        tx.counts[f"epochs_{kind}"] += 1
        if kind == "late":
            loaded.offset = None  # a stored epoch has changed, so a replay would differ
        else:
            tx.counts["epochs_stored"] -= 1


def _update_progress(tx: WriteTransaction, loaded: Loaded, update: Update) -> None:
    progress = loaded.progress
    progress.watermark = min(loaded.stream.watermark[:_MAIN_TRACKS])
    if not update.provisionals:
        return
    # Provisionals compare by their epoch's time, which no two share.
    earliest, latest = min(update.provisionals), max(update.provisionals)
    progress.first = min(progress.first or earliest.epoch.time, earliest.epoch.time)
    if latest.epoch.time + latest.epoch.seconds > progress.newest:
        if tx.notifies:
            announce_state(tx, loaded.subject, progress, latest)
        progress.newest = latest.epoch.time + latest.epoch.seconds
        progress.sleep, progress.rest = latest.sleep, latest.rest
        progress.warming_up = latest.warming_up
        if tx.settings.influx and len(update.provisionals) > 1:  # spares a live epoch the look-up
            tx.points.extend(buffered_state_points(tx, loaded.subject, progress))


def _add_state_points(tx: WriteTransaction, subject: Subject, update: Update) -> None:
    if tx.settings.influx:
        tx.points.extend(influx_schema.provisional_points(subject, update.provisionals))
        for run in update.finals:
            tx.points.extend(influx_schema.final_points(subject, run))


def _settle_bins(tx: WriteTransaction, loaded: Loaded) -> list[_BinRange]:
    """The actogram's bins that no more data can change, in ranges of at most a day."""
    subject, progress, stream = loaded.subject, loaded.progress, loaded.stream
    # A large service staggers live subjects' bins by up to 9 min, to spread the load.
    delay = subject.key // _SUBJECTS_PER_BIN_MINUTE % 10 * 60 if stream.heard_at is not None else 0
    settled = (stream.ordered.time - delay) // BIN_SECONDS * BIN_SECONDS if stream.ordered else 0
    start, progress.binned_through = progress.binned_through, max(progress.binned_through, settled)
    if start >= settled or not tx.settings.influx:
        return []
    ranges, start = [], max(start, progress.first // BIN_SECONDS * BIN_SECONDS)
    while start + _DAY < settled:
        ranges.append((subject, start, start + _DAY))
        start = epoch_store.next_epoch_time(tx.db, subject.key, start + _DAY)
        start -= start % BIN_SECONDS
    return [*ranges, (subject, start, settled)] if start < settled else ranges


def _add_activity_points(tx: WriteTransaction, ranges: list[_BinRange]) -> None:
    if not ranges:
        return
    read = epoch_store.read_many_minutes(tx.db, [(s.key, start, end) for s, start, end in ranges])
    for (subject, _, _), minutes in zip(ranges, read, strict=True):
        tx.to_influx(influx_schema.activity_points(subject, minutes, tx.zone(subject.site)))
