from datetime import UTC, datetime

import pytest

from stream_scoring.errors import InputError
from tests.support.device_files import made_up_counts, plain

COUNTS = made_up_counts()
FIRST = int(datetime.fromisoformat("2026-03-04T23:50:00+01:00").timestamp())
TIMES = list(range(FIRST, FIRST + 60 * len(COUNTS), 60))


@pytest.mark.parametrize(
    "header",
    [
        "Timestamp,Activity",
        " DATE_TIME , Axis 1 ",
        "Zeit,Aktivität",
        "time (local),activity [counts/min]",
        "Activity over time\n\n# made by hand\nsep=,\ntime,count,,,",
        "time,count\n(ISO),(per minute)",
    ],
)
def test_headings_titles_and_units(read, header):
    recording = read(plain(COUNTS, header=header))
    assert (recording.time.tolist(), recording.count.tolist()) == (TIMES, COUNTS)


def test_an_unknown_heading_needs_the_option(read):
    text = plain(COUNTS, header="time,движение")
    with pytest.raises(InputError, match="--count-column"):
        read(text)
    assert read(text, count_column="движение").count.tolist() == COUNTS


def test_a_heading_can_say_that_times_are_utc(read):
    assert read(plain(COUNTS, header="Time (UTC),count"), zone=None).time[0] == FIRST + 3600


def column(*cells, light="1"):
    rows = (f"{time};{cell};{light}" for time, cell in zip(TIMES, cells, strict=False))
    return "\n".join(["time;count;light", *rows])


@pytest.mark.parametrize(
    ("cells", "counts"),
    [
        (["1,5", "2,125", "1,2E+02"], [1.5, 2.125, 120]),
        (["1.5", "1,234", "1,234.5"], [1.5, 1234, 1234.5]),
        (["1.234,5", "2.000"], [1234.5, 2000]),
        (["1 234", "1'234", "1\u00a0234,5"], [1234, 1234, 1234.5]),
        (["NaN", "kZ", "#NV", "n. def.", "", "NA", "7"], [*[None] * 6, 7]),
    ],
)
def test_numbers(read, cells, counts):
    assert [epoch.count for epoch in read(column(*cells)).epochs] == counts


@pytest.mark.parametrize(
    ("cell", "point", "comma"), [("1,234", 1234, 1.234), ("1.234", 1.234, 1234)]
)
def test_a_thousands_mark_is_settled_by_an_option_or_another_column(read, cell, point, comma):
    with pytest.raises(InputError, match=r"line 3: count '1.234' .* --decimal"):
        read(column("7", cell))
    assert read(column("7", cell), decimal="point").count[1] == point
    assert read(column("7", cell), decimal="comma").count[1] == comma
    assert read(column("7", cell, light="0,5")).count[1] == comma


@pytest.mark.parametrize("cell", ["-1", "inf", "1e99", "12 steps", "1_000", "#DIV/0!"])
def test_a_bad_count_names_its_line(read, cell):
    with pytest.raises(InputError, match="line 3: count"):
        read(column("7", cell, "7"))


def test_unsorted_and_repeated_rows_and_gaps(read, caplog):
    header, *rows = plain(COUNTS).splitlines()
    clash = rows[0].replace(",0", ",999")
    text = "\n".join([header, *rows[20:], header, *rows[:10], *rows[:5], clash, "Total,5000"])
    recording = read(text)
    assert recording.time.tolist() == TIMES
    assert [epoch.count for epoch in recording.epochs] == [*COUNTS[:10], *[None] * 10, *COUNTS[20:]]
    assert "1 row(s) give another count" in caplog.text
    assert "last 1 row(s) have no time" in caplog.text


def test_two_people_in_one_table_are_refused(read):
    with pytest.raises(InputError, match="several people"):
        read(plain(COUNTS) + plain([count + 1 for count in COUNTS]))


def test_jitter_is_snapped_and_a_new_epoch_length_starts_a_segment(read):
    minutes = [time + (3, 0, -4)[row % 3] * (row > 0) for row, time in enumerate(TIMES)]
    halves = list(range(TIMES[-1] + 60, TIMES[-1] + 960, 30))
    text = "time,count\n" + "".join(f"{time},1\n" for time in minutes + halves)
    assert [epoch[:2] for epoch in read(text).epochs] == [
        *((time, 60) for time in TIMES),
        *((time, 30) for time in halves),
    ]


def test_a_gap_of_nearly_another_epoch_length_is_still_a_gap(read):
    text = "time,count\n" + "".join(f"{FIRST + second},1\n" for second in (*range(12), 111))
    assert read(text).time.tolist() == list(range(FIRST, FIRST + 112))


def test_seconds_that_a_spreadsheet_dropped(read):
    start = datetime.fromtimestamp(FIRST + 30, UTC)
    text = plain(COUNTS, start, seconds=15, stamp="%Y-%m-%d %H:%M")
    with pytest.raises(InputError, match=r"drops the seconds.*--epoch-seconds"):
        read(text, zone="UTC")
    recording = read(text, zone="UTC", epoch_seconds=15)
    assert recording.time.tolist() == list(range(FIRST + 30, FIRST + 630, 15))
    assert recording.count.tolist() == COUNTS


def test_a_row_with_a_date_but_no_time_is_not_taken_for_midnight(read):
    text = plain(COUNTS, stamp="%Y-%m-%d,%H:%M", header="date,time,count").replace("23:55", "")
    with pytest.raises(InputError, match=r"line 7: time .*is missing"):
        read(text)


def test_labels_are_read_only_when_asked_for(read):
    text = f"time,count,sleep\n{FIRST},0,1\n{FIRST + 60},9,0\n{FIRST + 180},0,TRUE"
    assert read(text).labels == {}
    assert str(read(text, labels=True).labels["sleep"].tolist()) == "[1.0, 0.0, nan, 1.0]"
