import contextlib
import json
from pathlib import Path

import jsonschema
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ingest.messages.epochs import EpochsMessage, message_body
from ingest.messages.fields import json_schema
from stream_scoring.epochs import Epoch
from stream_scoring.errors import InputError
from tests.support.ingestion import parse_message

TOPIC = "sleepward/oak/w-1/epochs"
START = 1_772_403_300  # 2026-03-01T22:15:00Z
NOW = START + 30 * 86_400
GOOD = {"start": "2026-03-01T22:15:00Z", "epoch_seconds": 60, "counts": [12, 0, None, 340.5]}


def parse(topic=TOPIC, **changes):
    return parse_message(topic, json.dumps(GOOD | changes).encode(), NOW)


def test_a_message_becomes_epochs():
    report = parse(off_wrist=[0, False, 1, None], battery=80, firmware="2.1")
    assert (report.site, report.device, report.battery) == ("oak", "w-1", 80)
    assert report.epochs == [
        Epoch(START, 60, 12, False),
        Epoch(START + 60, 60, 0, False),
        Epoch(START + 120, 60, None, True),
        Epoch(START + 180, 60, 340.5, None),
    ]


@pytest.mark.parametrize(
    "start",
    [
        START,
        START + 0.2,
        "2026-03-01T23:15:00+01:00",
        "2026-03-01 22:14:59.9z",
        "20260301T171500-0500",
    ],
)
def test_ways_of_writing_the_start(start):
    assert parse(start=start).epochs[0].time == START


def test_a_byte_order_mark_and_a_closing_zero_byte_are_harmless():
    payload = b"\xef\xbb\xbf" + json.dumps(GOOD).encode() + b"\r\n\0"
    assert parse_message(TOPIC, payload, NOW) == parse()


def test_the_largest_ordinary_message_fits():
    full = [1234.5678] * 10_080
    flags = [False] * 10_080
    report = parse(counts=full, heart_rate=full, light=full, off_wrist=flags, marker=flags)
    assert len(report.epochs) == 10_080


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"counts": [1, -1]}, r"counts\[1\]: .*greater than or equal to 0"),
        ({"counts": [float("nan")]}, "finite"),
        ({"counts": [float("inf")]}, "finite"),
        ({"counts": [1e300]}, "less than or equal"),
        ({"counts": ["12"]}, "valid number"),
        ({"counts": [True]}, "valid number"),
        ({"counts": []}, "at least 1"),
        ({"counts": [0] * 10_081}, "at most 10080"),
        ({"start": "2026-03-01T22:15:00"}, "no UTC offset"),
        ({"start": "yesterday"}, "ISO 8601"),
        ({"start": True}, "start"),
        ({"start": 1234}, "clock is not set"),
        ({"start": "1970-01-01T00:20:00Z"}, "clock is not set"),
        ({"start": "0001-01-01T00:00:00+14:00"}, "clock is not set"),
        ({"start": START * 1000}, "future"),
        ({"start": NOW, "counts": [0] * 12}, "future"),
        ({"epoch_seconds": 45}, "must divide 60"),
        ({"epoch_seconds": "60"}, "a number, not text"),
        ({"epoch_seconds": True}, "must divide 60"),
        ({"off_wrist": [0, 0]}, "off_wrist has 2 values, counts 4"),
        ({"marker": [2, 0, 0, 0]}, "marker"),
        ({"battery": 140}, "battery"),
        ({"topic": "sleepward/oak/Zoë/epochs"}, "bad id"),
        ({"topic": f"sleepward/{'a' * 65}/w/epochs"}, "bad id"),
        ({"topic": "sleepward//w/epochs"}, "bad id"),
        ({"topic": "sleepward/oak/w\n/epochs"}, "bad id"),
        ({"padding": "x" * 2**20}, "too large"),
    ],
)
def test_a_bad_message_is_rejected_with_its_reason(changes, reason):
    with pytest.raises(InputError, match=reason):
        parse(**changes)


@pytest.mark.parametrize("payload", [b"", b"hello", b"\xff\xfe{\0", b"[" * 100_000, b'{"start": 1'])
def test_what_is_not_json_is_called_so(payload):
    with pytest.raises(InputError, match="not JSON"):
        parse_message(TOPIC, payload, NOW)


_SCHEMA = jsonschema.Draft202012Validator(json_schema(EpochsMessage))
_JSON = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.text(), inner, max_size=2),
    max_leaves=5,
)


@given(
    st.dictionaries(st.sampled_from([*GOOD, "off_wrist", "light", "battery"]), _JSON, max_size=2)
)
def test_whatever_is_accepted_fits_the_published_schema(changes):
    with contextlib.suppress(InputError):
        parse(**changes)
        _SCHEMA.validate(GOOD | changes)


def test_the_published_schema_is_current_and_strict():
    schema = json.loads((Path(__file__).parents[3] / "docs/epochs.schema.json").read_text())
    assert schema == json_schema(EpochsMessage)
    jsonschema.validate(GOOD, schema)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(GOOD | {"counts": [-1]}, schema)


def test_a_published_body_reads_back_whole():
    epochs = [Epoch(START, 30, 1.5, True, None, 61, 0), Epoch(START + 30, 30, None)]
    assert parse_message(TOPIC, json.dumps(message_body(epochs)).encode(), NOW).epochs == epochs


def test_temperature_is_a_list_and_a_gateways_single_number_is_ignored():
    epochs = parse(counts=[1, 2], temperature=[31.5, None]).epochs
    assert [epoch.temperature for epoch in epochs] == [31.5, None]
    assert parse(counts=[1], temperature=21.5).epochs[0].temperature is None
