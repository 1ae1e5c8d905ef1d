"""The fixed scorers, against vendors' output and against their equations written out plainly."""

import csv
import gzip
import math
import statistics
from itertools import groupby

import numpy as np
import pytest
from scipy.signal import medfilt

from ingest.files.reader import read_recording
from stream_scoring.engine.batching import Scoring
from stream_scoring.epochs import State
from stream_scoring.errors import InputError
from stream_scoring.offline.recording import score_recording
from tests.support.streams import Run, epochs_of

COUNTS = [
    round(c) for c in np.random.default_rng(5).lognormal(2, 2, 1500) * (np.arange(1500) % 90 < 55)
]


def states(spec, counts, seconds=60):
    return Run(spec).feed(epochs_of(counts, seconds), close=True).states()


def as_counts(text):
    """Counts that `oakley:threshold=500` scores as the given W and S."""
    return [600 if letter == "W" else 0 for letter in text]


def rescored(stage, text, seconds=60):
    per_minute = max(1, 60 // seconds)
    counts = [count for count in as_counts(text) for _ in range(per_minute)]
    spec = f"oakley:threshold={ {30: 1000, 60: 500}[seconds] }+{stage}"
    return "".join("WS"[state] for state in states(spec, counts, seconds)[::per_minute])


@pytest.mark.parametrize(
    ("spec", "export"), [("sadeh-actilife", "Sadeh"), ("cole-kripke-actilife", "ColeKripke")]
)
def test_actilife_variants_match_every_minute_of_actilife(test_data, spec, export):
    with (test_data / f"exports/GT3XPlus-RawData-Day01-{export}.csv").open() as file:
        minutes = list(csv.DictReader(file))
    expected = [int(minute["Sleep or Awake?"] == "S") for minute in minutes]
    assert len(expected) == 1500
    assert states(spec, [float(minute["Axis1"]) for minute in minutes]) == expected
    ten_seconds = read_recording(test_data / "exports/GT3XPlus-RawData-Day01.csv")
    assert score_recording(ten_seconds, Scoring(spec, spec)).final[0, ::6].tolist() == expected


def test_oakley_matches_actiware(test_data):
    scoring, same, compared = Scoring("oakley:threshold=20", "oakley:threshold=20"), 0, 0
    for path in sorted((test_data / "rest-actiwatch").glob("*.gz"))[::7]:
        with gzip.open(path, "rt") as file:
            vendor = [row["vendor_sleep"] for row in csv.DictReader(file)]
        ours = score_recording(read_recording(path), scoring).final[0]
        pairs = [(int(theirs), state) for theirs, state in zip(vendor, ours, strict=True) if theirs]
        same += sum(theirs == state for theirs, state in pairs)
        compared += len(pairs)
    assert compared > 90_000
    assert same / compared > 0.999


@pytest.mark.parametrize(
    ("options", "p", "weights"),
    [
        ("", 0.00001, (404, 598, 326, 441, 1408, 508, 350)),
        (":weights=mean,scale=0.1", 0.0001, (106, 54, 58, 76, 230, 74, 67)),
    ],
)
def test_cole_kripke_is_its_equation(options, p, weights):
    expected = [
        int(p * sum(w * a for w, a in zip(weights, COUNTS[t - 4 : t + 3], strict=True)) < 1)
        for t in range(4, len(COUNTS) - 2)
    ]
    assert 0.2 < np.mean(expected) < 0.8
    assert states(f"cole-kripke{options}", COUNTS)[4:-2] == expected


def test_cole_kripke_takes_a_minutes_most_active_ten_seconds():
    # 57 * 1736 is just under 100,000, and 58 * 1736 just over.
    for peak, state in ((57, State.SLEEP), (58, State.WAKE)):
        counts = [0] * 24 + [50, 0, peak, 50, 50, 0] + [0] * 12
        assert states("cole-kripke:weights=max10", counts, 10)[24:30] == [state] * 6


@pytest.mark.parametrize(
    ("preset", "terms"),
    [
        ("original", (7.601, 0.065, 1.08, 0.056, 0.703)),
        ("tilmanne-sse", (1.574, 0.0056, 0.0854, 0.006, 0.088)),
        ("tilmanne-sesp", (44.4398, 0.302, 5.2709, 0.2835, 2.8459)),
    ],
)
def test_sadeh_is_its_equation(preset, terms):
    def sleeps(t):
        window = COUNTS[t - 5 : t + 6]
        nat = sum(50 <= count < 100 for count in window)
        features = (
            statistics.mean(window),
            nat,
            statistics.stdev(window[:6]),
            math.log(COUNTS[t] + 1),
        )
        return int(terms[0] - sum(w * x for w, x in zip(terms[1:], features, strict=True)) >= 0)

    expected = [sleeps(t) for t in range(5, len(COUNTS) - 5)]
    assert 0.2 < np.mean(expected) < 0.95
    assert states(f"sadeh:preset={preset}", COUNTS)[5:-5] == expected


@pytest.mark.parametrize(
    ("seconds", "outwards"),
    [
        (15, [4] + [0.2] * 4 + [0.04] * 4),
        (30, [2, 0.2, 0.2, 0.04, 0.04]),
        (60, [1, 0.2, 0.04]),
        (120, [0.5, 0.12]),
    ],
)
def test_oakley_is_its_equation_at_each_epoch_length(seconds, outwards):
    reach = len(outwards) - 1
    sums = np.convolve(COUNTS, outwards[:0:-1] + outwards, mode="valid")
    assert states("oakley", COUNTS, seconds)[reach:-reach] == (sums.round(6) <= 40).tolist()


@pytest.mark.parametrize("seconds", [1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30])
def test_shorter_epochs_are_summed_into_minutes(seconds):
    per_minute = 60 // seconds
    counts = [
        count if part == minute % per_minute else 0
        for minute, count in enumerate(COUNTS[:200])
        for part in range(per_minute)
    ]
    expected = np.repeat(states("sadeh", COUNTS[:200]), per_minute).tolist()
    assert states("sadeh", counts, seconds) == expected


def test_two_minute_epochs_are_halved():
    halves = [count / 2 for count in COUNTS for _ in range(2)]
    assert states("sadeh", COUNTS, 120) == states("sadeh", halves)[::2]


@pytest.mark.parametrize("seconds", [30, 60])
@pytest.mark.parametrize(
    ("runs", "expected"),
    [
        ((3, 20, 3), (3, 20, 3)),
        ((4, 20, 3), (5, 19, 3)),
        ((9, 20, 3), (10, 19, 3)),
        ((10, 20, 3), (13, 17, 3)),
        ((15, 20, 3), (19, 16, 3)),
        ((10, 6, 10), (26, 0, 0)),
        ((10, 6, 9), (13, 3, 9)),
        ((10, 7, 10), (13, 4, 10)),
        ((20, 10, 20), (50, 0, 0)),
        ((20, 11, 20), (24, 7, 20)),
        ((19, 10, 20), (23, 6, 20)),
    ],
)
def test_websters_rules(runs, expected, seconds):
    def text(wake, sleep, wake_again):
        return "S" * 30 + "W" * wake + "S" * sleep + "W" * wake_again

    assert rescored("webster-rules", text(*runs) + "S" * 30, seconds).startswith(text(*expected))


def test_the_median_cascade_is_one_median_filter_after_another():
    expected = np.array(states("sadeh", COUNTS), float)
    runs_before = len(list(groupby(expected)))
    for length in (5, 15, 41):
        expected = medfilt(expected, length)
    assert 10 < len(list(groupby(expected))) < runs_before
    assert (
        states("sadeh+median-cascade:lengths=5,15,41", COUNTS)[29:-29] == expected[29:-29].tolist()
    )


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("sadhe", "unknown scorer 'sadhe'; choose from"),
        ("oakley:treshold=20", "it takes scale=..., threshold=..."),
        ("oakley:threshold=high", "oakley option threshold"),
        ("oakley:threshold=nan", "oakley option threshold"),
        ("sadeh:scale=0", "greater than 0"),
        ("webster-rules", "must follow a scorer"),
        ("sadeh+oakley", "must come first"),
        ("sadeh+median-cascade:lengths=4", "odd length"),
        ("sadeh" + "+webster-rules" * 6, "at most 6 operators"),
    ],
)
def test_a_bad_spec_names_its_fault(spec, message):
    with pytest.raises(InputError, match=message):
        Scoring(spec)
