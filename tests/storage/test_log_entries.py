"""A long update is packed by columns, and must read back like one that is packed epoch by epoch."""

import pytest

from storage.encoding import log_entries
from stream_scoring.engine.advance import advance
from stream_scoring.engine.batching import Scoring
from stream_scoring.engine.events import Update
from stream_scoring.engine.stream import Stream, Timing
from tests.support.hearts import with_simulated_heart
from tests.support.streams import epochs_of, simulated_epochs


@pytest.mark.parametrize(
    ("scoring", "epochs"),
    [
        (Scoring(), epochs_of([0, 12.5, None, 900] * 100)),
        (Scoring("sadeh"), simulated_epochs(400, 120)),
        (Scoring(stages="stages"), with_simulated_heart(simulated_epochs(200, 30))),
    ],
)
def test_columns_give_the_bytes_of_single_epochs(scoring, epochs):
    stream = Stream(scoring)
    update = advance({stream: epochs}, 0, Timing(), close=True)[stream]
    singles = [Update([each]) for each in update.provisionals] + [Update([], update.finals)]
    expected = map(b"".join, zip(*map(log_entries.encode, singles), strict=True))
    assert list(log_entries.encode(update)) == list(expected)
