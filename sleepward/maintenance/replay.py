"""Runs a subject's stored epochs through a new stream, as `sleepward score` would a file."""

from collections.abc import Sequence

from storage.journal import Db
from storage.tables import epochs as epoch_store
from storage.tables import rescores
from storage.tables.rescores import Final
from stream_scoring.engine.advance import advance
from stream_scoring.engine.batching import Scoring
from stream_scoring.engine.stream import Stream, Timing
from stream_scoring.epochs import LONGEST_EPOCH, Epoch

_TIMING = Timing(grace_seconds=1, settle_seconds=0)


class Replay:
    """Only reads. Changed finals collect in `finals`, and the times of late epochs in `late`."""

    def __init__(self, subject: int, scoring: Scoring, start: int, since: int) -> None:
        """Epochs from `start` are scored, and those before `since` only warm the scorers up."""
        self._subject, self._since = subject, since
        self.stream, self.position = Stream(scoring), start
        self.finals: list[Final] = []
        self.late: list[int] = []

    def run_to(self, db: Db, end: int, most_epochs: int) -> bool:
        """Score up to `most_epochs` more epochs before `end`. Returns whether `end` was reached."""
        start = self.position
        stop = min(end, epoch_store.time_after(db, self._subject, start, most_epochs))
        if start < stop:
            near = epoch_store.read_epochs(
                db, self._subject, start - LONGEST_EPOCH, stop + LONGEST_EPOCH
            )
            epochs = [epoch for epoch in _without_covered(near) if start <= epoch.time < stop]
            self._advance(db, epochs, close=False)
            self.late += rescores.late_times(db, self._subject, max(start, self._since), stop)
        self.position = max(start, stop)
        return self.position >= end

    def close(self, db: Db) -> None:
        self._advance(db, [], close=True)

    def _advance(self, db: Db, epochs: list[Epoch], *, close: bool) -> None:
        stream = self.stream
        runs = advance({stream: epochs}, 0, _TIMING, close=close)[stream].finals
        if stream.pending:
            stream.heard_at = None  # expire the gaps, but do not close the stream's tail
            runs += advance({stream: ()}, _TIMING.grace_seconds, _TIMING)[stream].finals
        for run in runs:
            self.finals += rescores.differing_finals(db, self._subject, run, self._since)


def _without_covered(epochs: Sequence[Epoch]) -> list[Epoch]:
    """Leave out the missing-epoch rows that late data on another grid overlaps."""

    def is_covered(place: int) -> bool:
        epoch = epochs[place]
        return any(
            other.count is not None
            and other.time < epoch.time + epoch.seconds
            and epoch.time < other.time + other.seconds
            for other in epochs[max(0, place - 1) : place + 2]
        )

    return [e for place, e in enumerate(epochs) if e.count is not None or not is_covered(place)]
