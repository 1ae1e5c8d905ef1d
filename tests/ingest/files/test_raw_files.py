import gzip
import io
import re
import sys
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ingest.files.reader import read_recording
from stream_scoring.errors import InputError
from stream_scoring.raw.samples import Samples, whole_epochs
from tests.support import raw_files as files
from tests.support.device_files import NAME

BERLIN = ZoneInfo("Europe/Berlin")
FIRST = int(datetime.fromisoformat("2026-03-04T23:50:00+01:00").timestamp())
SAMPLES = files.made_up_samples()
# Time, length and count, as a live stream makes them from the same samples.
EXPECTED = [epoch[:3] for epoch in whole_epochs(Samples(FIRST, 100, SAMPLES), 30)]
MOVING = EXPECTED[1][2]


def basics(recording):
    return [epoch[:3] for epoch in recording.epochs]


def counts(recording):
    return [epoch.count for epoch in recording.epochs]


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    path = tmp_path_factory.mktemp("raw") / "file"
    return {name: files.write(name, path, SAMPLES).read_bytes() for name in files.RAW_FORMATS}


@pytest.fixture
def _small_blocks(monkeypatch):
    for name in ("content", "formats.gt3x", "formats.cwa_bin"):
        monkeypatch.setattr(f"ingest.files.{name}.BLOCK_BYTES", 16_384)
    monkeypatch.setattr("ingest.files.content._HEAD_BYTES", 8192)
    monkeypatch.setattr("ingest.files.formats.gt3x._BLOCK_SECONDS", 7)
    monkeypatch.setattr("ingest.files.formats.raw_table._SORTED_ROWS", 1000)
    monkeypatch.setattr("ingest.files.sample_blocks._CHUNK_SAMPLES", 700)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("name", files.RAW_FORMATS)
def test_every_raw_format_gives_the_epochs_of_its_samples(read, made, name, pack):
    assert [count > 100 for *_, count in EXPECTED] == [False, True, False, True]
    assert basics(read(pack(made[name]))) == EXPECTED


@pytest.mark.parametrize("name", files.RAW_FORMATS)
def test_small_blocks_give_the_same_epochs_and_show_progress(tmp_path, made, name, request):
    (path := tmp_path / "file").write_bytes(made[name])
    shares = []
    whole = read_recording(path, BERLIN, on_progress=shares.append)
    assert not shares
    request.getfixturevalue("_small_blocks")
    assert read_recording(path, BERLIN, on_progress=shares.append).epochs == whole.epochs
    assert len(shares) > 2
    assert shares == sorted(shares)
    assert shares[-1] == 1


@pytest.mark.parametrize("name", ["geneactiv_bin", "geneactiv_csv", "gt3x"])
def test_a_headers_utc_offset_stands_in_for_a_zone(read, made, name):
    assert basics(read(made[name], zone=None)) == EXPECTED


@pytest.mark.usefixtures("_small_blocks")
def test_a_missing_zone_is_refused_before_the_file_is_read(tmp_path, made):
    (path := tmp_path / "file").write_bytes(made["cwa"])
    with pytest.raises(InputError, match="--timezone"):
        read_recording(path, on_progress=pytest.fail)


def test_geneactivs_light_and_button(read, made):
    assert {epoch.light for epoch in read(made["geneactiv_csv"]).epochs} == {40}
    epochs = read(made["geneactiv_bin"]).epochs
    assert [(epoch.marker, epoch.light) for epoch in epochs] == [(0, 40), (1, 40), (0, 40), (0, 40)]


@pytest.mark.parametrize("headings", [True, False])
@pytest.mark.parametrize("times", [True, False])
def test_actilifes_raw_layouts_and_its_zeros_for_no_data(read, times, headings):
    samples = np.vstack([SAMPLES[:6000], np.zeros((3000, 3)), SAMPLES[9000:]])
    recording = read(b"".join(files.actilife_raw(samples, 1, times, headings)))
    assert basics(recording) == [*EXPECTED[:2], (FIRST + 60, 30, None), EXPECTED[3]]


@pytest.mark.usefixtures("_small_blocks")
def test_a_fault_deep_in_a_raw_table_names_its_line(read, made):
    lines = made["raw_table"].decode().splitlines()
    for bad, cause in (("{},0,x1,1", "y 'x1'"), ("2026-13-{},0,0,1", "time")):
        text = "\n".join([*lines[:8999], bad.format(lines[8999][:23]), *lines[9000:]])
        with pytest.raises(InputError, match=f"line 9000: {cause}"):
            read(text)


@pytest.mark.usefixtures("_small_blocks")
def test_a_long_gap_and_a_clock_that_was_put_back(read, made, caplog):
    header, *rows = made["raw_table"].decode().splitlines()
    later = [row.replace("03-04T23:5", "03-05T00:5") for row in rows]
    recording = read("\n".join([header, *rows, *later, *rows]))
    assert counts(recording) == [0, MOVING] * 2 + [None] * 116 + [0, MOVING] * 2
    assert "12,000 samples repeat or precede" in caplog.text


def test_totals_under_a_raw_table_are_left_out(read, made):
    assert basics(read(made["raw_table"] + b"Total,1500,-3000,12000\r\n")) == EXPECTED


def test_a_raw_table_of_two_people(read, made):
    rows = made["raw_table"].decode().splitlines()[1:]
    text = "\n".join(["subject,at,x,y,z", *(f"p{n // 6000},{row}" for n, row in enumerate(rows))])
    with pytest.raises(InputError, match=r"2 people's rows \(p0, p1\)"):
        read(text)
    assert basics(read(text, wearer="P1")) == EXPECTED[2:]


def test_geneactivs_epoch_means_are_not_taken_for_samples(read):
    with pytest.raises(InputError, match="epoch means"):
        read("Device Type,GENEActiv\n\n2026-03-04 23:50:00:000" + ",0.5" * 11)


def test_an_axivity_that_samples_slower_than_it_states_keeps_time(read):
    recording = read(b"".join(files.cwa(files.made_up_samples(120, 96), true_rate_hz=96)))
    assert recording.time.tolist() == [time for time, *_ in EXPECTED]
    assert counts(recording) == pytest.approx([0, MOVING] * 2, rel=0.02)


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("cwa", lambda data: data[:3000] + b"\1\2\3" + data[3003:]),
        ("cwa", lambda data: data[:-100]),
        ("geneactiv_bin", lambda data: data.replace(b"23:50:06", b"23:5x:06")),
        ("geneactiv_bin", lambda data: data[:9000] + b"\n#" + data[9002:]),
        ("geneactiv_bin", lambda data: data[:-100]),
    ],
)
def test_a_damaged_page_costs_only_that_page(read, made, name, damage, caplog):
    assert counts(read(damage(made[name]))) == pytest.approx([0, MOVING] * 2, rel=0.12)
    assert re.search(r"1 of its \d+ pages are damaged", caplog.text)


def test_without_the_extra_the_message_says_how_to_install_it(read, made, monkeypatch):
    monkeypatch.setitem(sys.modules, "actfast", None)
    with pytest.raises(InputError, match=r"pip install -e '.\[raw\]'"):
        read(made["cwa"])


def gt3x(records, **info):
    files.write_gt3x(out := io.BytesIO(), records, **info)
    return out.getvalue()


SECONDS = list(files.gt3x_seconds(SAMPLES))
IDLE_MODE = files.gt3x_record(21, 0, bytes.fromhex("0100020094010000"))


@pytest.mark.parametrize(
    ("before", "between", "count"),
    [
        ([], [], None),
        ([IDLE_MODE], [], 0),
        ([], [files.gt3x_record(3, 50, b"\x08")], 0),
        ([IDLE_MODE], [files.gt3x_record(26, 50, b"\x5a")], None),  # on the USB cable
        ([IDLE_MODE], [SECONDS[50][:-9] + bytes(9)], None),  # damaged
    ],
)
def test_a_gap_in_a_gt3x_is_stillness_only_in_idle_sleep_mode(read, before, between, count):
    assert counts(read(gt3x([*before, *SECONDS[:50], *between, *SECONDS[90:]])))[2:] == [
        count,
        MOVING,
    ]


def test_twelve_bit_samples_of_an_older_actigraph(read):
    """The format's own example is 0.023, 0.018 and -0.947 g."""
    records = (files.gt3x_record(0, at, bytes.fromhex("006008EBD" * 30)) for at in range(30))
    (epoch,) = read(gt3x(records, info="Serial Number: NEO1\r\nSample Rate: 30")).epochs
    angles = [epoch.features[f"inclination_{axis}"] for axis in "yz"]
    assert np.cos(np.radians(angles)) * 0.9477 == pytest.approx([0.018, -0.947], abs=0.0006)


def test_a_gt3x_without_samples_is_refused(read):
    with pytest.raises(InputError, match="has no samples"):
        read(gt3x([IDLE_MODE]))


@pytest.mark.parametrize("name", files.RAW_FORMATS)
def test_damaged_raw_files_are_read_or_refused(read, tmp_path, monkeypatch, name):
    monkeypatch.setattr("ingest.files.sample_blocks.MAX_RAW_EPOCHS", 100)
    sample = files.write(name, tmp_path / "file", SAMPLES[:300]).read_bytes()
    places = st.integers(0, len(sample))

    @settings(max_examples=40)
    @given(st.lists(st.tuples(places, st.binary(max_size=3)), max_size=4), st.none() | places)
    def check(edits, end):
        content, refusal = bytearray(sample), ""
        for place, piece in edits:
            content[place : place + len(piece)] = piece
        try:
            assert read(bytes(content[:end])).epochs
        except InputError as error:
            refusal = str(error)
        assert refusal.isprintable()
        assert NAME not in refusal

    check()


@pytest.mark.parametrize(
    ("name", "start", "epochs", "moves"),
    [
        ("ax3_testfile.cwa", "2019-02-26T10:55:06Z", 6, True),
        ("GENEActiv_testfile.bin", "2013-05-30T10:12:54+01:00", 2, True),
        ("ISM_Disabled.gt3x", "2021-03-19T15:57:00-05:00", 10, False),
        ("ISM_Enabled.gt3x", "2021-03-19T15:57:00-05:00", 10, False),
    ],
)
def test_real_devices_files(test_data, name, start, epochs, moves):
    """Starts and lengths are those of the headers. The two ActiGraphs lay on a table."""
    zone = ZoneInfo("UTC") if start.endswith("Z") else None
    recording = read_recording(test_data / "exports-raw" / name, zone)
    assert recording.time[0] == datetime.fromisoformat(start).timestamp()
    assert np.isfinite(recording.count).sum() == len(recording.epochs) == epochs
    assert (recording.count.mean() > 100) == moves
