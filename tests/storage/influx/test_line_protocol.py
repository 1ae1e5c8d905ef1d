import math

from hypothesis import given, settings
from hypothesis import strategies as st
from influxdb_client import Point, WritePrecision

from storage.influx import schema
from storage.influx.line_protocol import line
from storage.tables.subjects import Subject
from stream_scoring.engine.events import FinalRun, Provisional
from stream_scoring.epochs import Epoch, State, Track


def test_lines_are_those_of_influxdata_s_own_client():
    tags = {"subject": "a b,c=d", "site": "oak", "empty": ""}
    fields = {
        "a flag": True,
        "count": 2.5,
        "large": 1e22,
        "nothing": None,
        "number": -3,
        "odd": math.inf,
        "text": 'Zoë "Z" \\ ,= \\',
    }
    point = Point.from_dict({"measurement": "m", "tags": tags, "fields": fields})
    assert line("m", tags, fields, 17) == point.time(17, WritePrecision.MS).to_line_protocol()


def test_text_cannot_start_another_line():
    assert line("m", {}, {"text": "a\nb", "whole": 2.0}, 1) == 'm text="a b",whole=2.0 1'


def reference(measurement, tags, fields, milliseconds):
    point = Point.from_dict({"measurement": measurement, "tags": tags, "fields": fields})
    return point.time(milliseconds, WritePrecision.MS).to_line_protocol()


# Left out, since the test above covers them: a line break in a text, and a whole float, which the
# client writes without its ".0". A tag is an id or a word of ours, and never ends in a backslash.
NAMES = st.text('ab ,="\\\t\n\rë·', min_size=1, max_size=6).map(lambda name: f"{name}x")
VALUES = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(-(2**63), 2**63 - 1),
    st.floats().filter(lambda value: not str(value).endswith(".0")),
    st.text(st.sampled_from(' ,="\\') | st.characters(exclude_characters="\n"), max_size=8),
)


@settings(derandomize=True, database=None, deadline=None, max_examples=200)
@given(
    st.dictionaries(NAMES, NAMES | st.just(""), max_size=3),
    st.dictionaries(NAMES, VALUES, max_size=5),
    st.integers(0, 2**42),
)
def test_any_tags_and_fields_are_encoded_as_the_client_does(tags, fields, milliseconds):
    fields = dict(sorted((fields | {"always": 1}).items()))  # the client sorts them
    assert line("m", tags, fields, milliseconds) == reference("m", tags, fields, milliseconds)


def test_epoch_points_joined_from_cached_parts_equal_the_client_s():
    def parts(point):
        series, fields, time = point.split(" ")
        return series, sorted(fields.split(",")), time

    subject = Subject(1, "oak", "r-1", None, None, True, True, None, "{}")
    tags = {"site": "oak", "subject": "r-1"}
    new = Provisional(Epoch(600, 60, 2.5), State.SLEEP, State.WAKE, 0.875, None, False)
    run = FinalRun(Track.REST, 600, 60, [State.SLEEP], [0.75])
    provisional = {"state": "sleep", "probability": 0.875, "rest_state": "up", "rest": 0}
    provisional |= {"count": 2.5, "epoch_seconds": 60, "warming_up": False}
    final = {"state": "rest", "rest": 1, "probability": 0.75}

    points = schema.provisional_points(subject, [new]) + schema.final_points(subject, run)

    assert list(map(parts, points)) == [
        parts(reference("provisional", tags, provisional, 600_000)),
        parts(reference("rest_final", tags, final, 600_000)),
    ]
