"""Every scorer runs in the service, for a site and for one resident."""

import pytest

from stream_scoring.engine.batching import Scoring
from stream_scoring.offline.recording import Recording, score_recording
from stream_scoring.operators import Scorer
from stream_scoring.scorers.registry import OPERATORS
from stream_scoring.scorers.spec import build_chain
from tests.support.streams import START, simulated_epochs

NAMES = [
    name for name, kind in OPERATORS.items() if issubclass(kind, Scorer) and not kind.only_stages
]
EPOCHS = simulated_epochs(1000, start=START - 1000 * 60)


@pytest.mark.parametrize("name", NAMES)
def test_the_service_stores_the_states_of_the_file(new_ward, name):
    ward = new_ward(sites={"elm": {"scorer": name, "rest_scorer": name}})
    ward.enrol("own", scorer=name, rest_scorer=name)
    for part in (EPOCHS[:960], EPOCHS[960:]):
        ward.send("own", part)
        ward.send("by-site", part, site="elm")
        ward.restart()
    file = score_recording(Recording(EPOCHS), Scoring(name, name))
    for subject in ("own", "by-site"):
        rows = ward.rows(subject)
        assert [[row.provisional, row.rest_provisional] for row in rows] == (
            file.provisional[:2].T.tolist()
        )
        due = len(EPOCHS) - build_chain(name).lookahead
        assert [[row.final, row.rest_final] for row in rows[:due]] == file.final[
            :2, :due
        ].T.tolist()
