import gzip
import io
import zipfile
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ingest.files.limits import MAX_FILE_BYTES
from ingest.files.reader import read_recording
from stream_scoring.errors import InputError
from tests.support import device_files as files
from tests.support.device_files import FORMATS, NAME, as_bytes, made_up_counts

COUNTS = made_up_counts(25)
BINARY = ("agd", "xlsx", "gadgetbridge")
SAMPLES = {name: as_bytes(make(COUNTS)) for name, make in (FORMATS | files.MORE_FORMATS).items()}


def zipped(members):
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return out.getvalue()


ENTITIES = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(9))
LAUGHS = f'<!DOCTYPE m [<!ENTITY e0 "ha">{ENTITIES}]><motionfile>&e9;</motionfile>'
ENDLESS_VIEW = """DROP TABLE data; CREATE VIEW data AS WITH RECURSIVE n (x) AS
    (SELECT 1 UNION ALL SELECT x + 1 FROM n) SELECT x dataTimestamp, x axis1 FROM n WHERE x < 0"""
BAD_FILES = {
    "is empty": lambda: "\n \n",
    "not a text file": lambda: b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR",
    "not a known device's file": lambda: f"Dear {NAME},\nit is time to count the spoons.\n",
    "header but no rows": lambda: "time,count\n",
    "header but no epochs": lambda: files.awd([]),
    "cut short in line 26": lambda: SAMPLES["plain"][:-12],
    "line 54 is cut short": lambda: SAMPLES["actiware"][:-6],
    "without epoch-by-epoch data": lambda: SAMPLES["actiware"][:400],
    "ActiLife header that is cut short": lambda: SAMPLES["actilife"][:150],
    "ActTrust report that is cut short": lambda: SAMPLES["acttrust"][:100],
    "damaged or cut short in line": lambda: SAMPLES["mtn"][:-100],
    "SQLite file that is damaged": lambda: SAMPLES["agd"][:-5000],
    "zip file that is damaged": lambda: SAMPLES["xlsx"][:-100],
    "gzip data is damaged": lambda: gzip.compress(SAMPLES["plain"])[:-10],
    "line 33 is not an AWD epoch": lambda: SAMPLES["awd"] * 2,
    "raw acceleration": lambda: files.actilife(COUNTS, seconds=0),
    "save it as xlsx": lambda: b"\xd0\xcf\x11\xe0" + bytes(600),
    "not an xlsx workbook": lambda: zipped({"a.csv": SAMPLES["plain"]}),
    "not an ActiGraph AGD": lambda: files.agd(COUNTS, then=ENDLESS_VIEW),
    "XML entities": lambda: LAUGHS,
    "1,000,000 XML tags": lambda: "<motionfile>" + "<a>" * 1_000_000,
    "200 times its size": lambda: gzip.compress(bytes(17 * 2**20)),
    "unpacks to more": lambda: zipped({"[Content_Types].xml": bytes(17 * 2**20)}),
    "65,536 characters": lambda: "time,count\n" + "9" * 70_000,
    "10,000,000 rows": lambda: "time,count" + "\n" * 21_000_000,
    "10,000,000 epochs": lambda: SAMPLES["plain"] + b"1970-01-01 00:00:00,1\n",
    "no times of day": lambda: files.plain(COUNTS, stamp="%Y-%m-%d"),
    "rows 50 s apart": lambda: files.plain(COUNTS, seconds=50),
}


@pytest.mark.parametrize("cause", BAD_FILES)
def test_a_bad_file_gets_one_line_that_names_the_cause(read, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        read(BAD_FILES[cause]())
    assert "\n" not in str(refusal.value)
    assert NAME not in str(refusal.value)


def test_a_file_past_the_size_limit_or_not_there(tmp_path):
    with (tmp_path / "huge").open("wb") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    for name, cause in (("huge", "512 MiB"), ("absent", "No such file"), ("", "directory")):
        with pytest.raises(InputError, match=cause):
            read_recording(tmp_path / name)


@pytest.mark.parametrize("name", ["plain", "actiware", "actilife", "acttrust"])
def test_a_name_in_a_cell_stays_out_of_the_message(read, name):
    with pytest.raises(InputError) as refusal:
        read(SAMPLES[name].replace(b"592", f"{NAME} 31/01/1939".encode()))
    assert "count is not a number" in str(refusal.value)


def check_read_or_refused(read, content):
    try:
        recording = read(content, labels=True)
    except InputError as error:
        refusal = str(error)
    else:
        assert len(recording.utc_offsets) == len(recording.epochs) > 0
        assert all(a.time < b.time for a, b in pairwise(recording.epochs))
        assert all(epoch.count is None or epoch.count >= 0 for epoch in recording.epochs)
        return
    assert refusal.isprintable()
    assert NAME not in refusal


PIECES = st.binary(max_size=4) | st.sampled_from(
    [piece.encode() for piece in (*'"\n\r,;\t -:.+09e²٣<&', "NaN", "PM", "Z", "9" * 30, "")]
)


@pytest.fixture
def _few_epochs(monkeypatch):
    """A damaged date makes a gap of years, and filling those would take most of the time."""
    monkeypatch.setattr("ingest.files.grid.MAX_EPOCHS", 5000)


@pytest.mark.usefixtures("_few_epochs")
@pytest.mark.parametrize("name", SAMPLES)
def test_damaged_files_are_read_or_refused(read, name):
    sample = SAMPLES[name]
    places = st.integers(0, len(sample))

    @given(st.lists(st.tuples(places, st.integers(0, 6), PIECES), max_size=4), st.none() | places)
    def check(edits, end):
        content = bytearray(sample)
        for place, length, piece in edits:
            # A binary file that changes its length is broken from the first page on.
            content[place : place + (len(piece) if name in BINARY else length)] = piece
        check_read_or_refused(read, bytes(content[:end]))

    check()


@given(st.binary(max_size=200) | st.text(max_size=200).map(lambda text: f"time,count\n{text}"))
def test_arbitrary_content_is_read_or_refused(read, content):
    check_read_or_refused(read, content)


@given(
    st.dictionaries(st.integers(2, 200), st.integers(0, 10**6), max_size=8),
    st.sampled_from([1, 15, 30, 60, 120]),
    st.randoms(),
)
def test_rows_in_any_order_give_the_same_epochs(read, later, seconds, random):
    counts = dict.fromkeys(range(-10, 2), 5) | later
    rows = [f"{1_800_000_000 + place * seconds},{count}" for place, count in counts.items()] * 2
    random.shuffle(rows)
    assert [epoch[:3] for epoch in read("\n".join(["time,count", *rows])).epochs] == [
        (1_800_000_000 + place * seconds, seconds, counts.get(place))
        for place in range(-10, max(counts) + 1)
    ]
