import csv
from datetime import datetime

import numpy as np
import pytest

from stream_scoring.epochs import State
from stream_scoring.training.series import spells
from tests.support.labelled import scored
from tests.support.streams import Run, epochs_of

MOVING = [50.0] * 10


def off_wrist(counts, spec="sadeh+choi"):
    return list(spells(scored(counts, spec).final[0] == State.OFF_WRIST))


@pytest.mark.parametrize(
    ("still", "expected"),
    [
        ([0] * 89, []),
        ([0] * 90, [(10, 100)]),
        ([0] * 30 + [9, 9] + [0] * 58, [(10, 100)]),
        ([0] * 29 + [9] + [0] * 70, []),
        ([0] * 50 + [9, 9, 9] + [0] * 50, []),
        ([0] * 95 + [9] + [0] * 29, [(10, 105)]),
        ([0] * 50 + [np.nan] + [0] * 50, []),
    ],
)
def test_the_rule_at_its_edges(still, expected):
    assert off_wrist(MOVING + still + MOVING) == expected


def test_the_provisional_state_turns_once_the_spell_is_long_enough():
    states = scored(MOVING + [0] * 100, "adaptive+choi").provisional[0]
    assert list(spells(states == State.OFF_WRIST)) == [(99, 110)]


def test_minute_by_minute_equals_the_file():
    counts = MOVING + [0] * 40 + [9, 9] + [0] * 60 + [9] + [0] * 20 + MOVING + [0] * 60 + MOVING
    run = Run("sadeh+choi")
    for epoch in epochs_of(counts):
        run.feed([epoch])
    assert run.feed(close=True).states() == scored(counts, "sadeh+choi").final[0].tolist()


@pytest.mark.parametrize(
    ("table", "options"),
    [
        ("Choi Default", "minutes=60"),
        ("Choi Custom1", "minutes=45,window=10,spike=4"),
        ("Choi Custom2", "minutes=30,window=10,spike=10"),
    ],
)
def test_it_matches_actilife(test_data, table, options):
    def rows(suffix):
        path = test_data / "exports" / f"GT3XPlus-RawData-Day01{suffix}.csv"
        return list(csv.DictReader(path.read_text().splitlines()))

    def minute(time):
        return (datetime.fromisoformat(time) - first).total_seconds() // 60

    first = datetime.fromisoformat("2012-06-27T10:54:00Z")
    expected = [
        (minute(row["period_start"]), minute(row["period_end"]))
        for row in rows("-Choi-periods")
        if row["nonwear_algorithm"] == table and row["wear"] == "FALSE"
    ]
    counts = [float(row["Axis1"]) for row in rows("-Sadeh")]
    assert off_wrist(counts, f"sadeh+choi:{options}") == expected
