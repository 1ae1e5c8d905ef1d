import random
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from stream_scoring.errors import InputError
from tests.support.device_files import FORMATS, actiware, made_up_counts, plain

BERLIN = ZoneInfo("Europe/Berlin")
# The nights on which Berlin's clocks change, from 22:00.
SPRING, AUTUMN = (datetime(2026, *day, 22, tzinfo=BERLIN) for day in ((3, 28), (10, 24)))
COUNTS = made_up_counts(480)


def unix(text):
    return int(datetime.fromisoformat(text).timestamp())


@pytest.mark.parametrize(
    "written",
    [
        *("2026-03-14T21:15:00Z", "2026-03-14t22:15:00.000+0100", "2026-03-14 16:15 -05"),
        *("2026-03-14 21:15:00 UTC", "2026-03-14T22:15+01:00[Europe/Berlin]", "20260314T211500Z"),
        *("2026/03/14 22:15", "14.03.2026 22:15:00", "14.3.26, 22.15", "14/03/2026 22h15"),
        *("3/14/2026 10:15 PM", "3/14/2026 10:15:00\u202fp.m.", "14-Mar-2026 22:15:00 CET"),
        *("March 14, 2026 10:15 pm", "Sat, 14 Mar 2026 21:15:00 GMT", "14. März 2026 22:15"),
        *("2026-03-14 22:14:59,6", "1773522900", "1773522900000", "46095.927083333"),
        "20260314221500",
    ],
)
def test_ways_to_write_a_time(read, written):
    assert read(f"time;count\n{written};1").time[0] == unix("2026-03-14T22:15+01:00")


@pytest.mark.parametrize(
    "written", ["2026-03-14 12:00 AM", "2026-03-13 24:00", "2026-03-14", "14 March 2026"]
)
def test_ways_to_write_midnight(read, written):
    assert read(f"time;count\n{written};1").time[0] == unix("2026-03-14T00:00+01:00")


@pytest.mark.parametrize(
    "written",
    ["2026-02-30 10:00", "2026-03-14 25:00", "2026-03-14 13:00 PM", "22:15", "1/1/1601 0:00"],
)
def test_impossible_times_name_their_line(read, written):
    with pytest.raises(InputError, match=f"line 2: time '{written}'"):
        read(f"time;count\n{written};1")


@pytest.mark.parametrize("date", ["%d/%m/%Y", "%m/%d/%Y", "%d-%m-%y", "%m/%d/%y", "%y/%m/%d"])
def test_midnight_shows_which_number_is_the_day(read, date):
    recording = read(plain(COUNTS, stamp=f"{date} %H:%M"))
    assert (recording.time[0], len(recording.epochs)) == (unix("2026-03-04T23:50+01:00"), 480)


def test_one_ambiguous_date_needs_the_option(read):
    text = "time,count\n03/04/2026 10:00,1\n"
    with pytest.raises(InputError, match=r"line 2: time '03/04/2026 10:00' .* --date-order"):
        read(text)
    assert read(text, date_order="dmy").time[0] == unix("2026-04-03T10:00+02:00")
    assert read(text, date_order="mdy").time[0] == unix("2026-03-04T10:00+01:00")
    with pytest.raises(InputError, match="not a date in the order month, day, year"):
        read(text.replace("03/", "13/"), date_order="mdy")


@pytest.mark.parametrize("name", sorted(set(FORMATS) - {"actiware"}))
def test_a_file_without_a_zone_needs_the_option(read, name):
    with pytest.raises(InputError, match="--timezone"):
        read(FORMATS[name](COUNTS[:20]), zone=None)


def minutes_from(start):
    return [int(start.timestamp()) + 60 * row for row in range(len(COUNTS))]


def following_rows(start):
    times = (start.astimezone(UTC) + timedelta(minutes=row) for row in range(len(COUNTS)))
    return [
        f"{time.astimezone(BERLIN):%Y-%m-%d %H:%M},{count}"
        for time, count in zip(times, COUNTS, strict=True)
    ]


def table(rows):
    return "\n".join(["time,count", *rows])


@pytest.mark.parametrize("start", [SPRING, AUTUMN])
@pytest.mark.parametrize("name", FORMATS)
def test_a_clock_that_ignores_daylight_saving(read, name, start):
    recording = read(FORMATS[name](COUNTS, start.replace(tzinfo=None)))
    assert (recording.time.tolist(), recording.count.tolist()) == (minutes_from(start), COUNTS)


@pytest.mark.parametrize("start", [SPRING, AUTUMN])
@pytest.mark.parametrize(
    "arrange",
    [
        list,
        reversed,
        lambda rows: sorted(rows, key=lambda row: row[:16]),
        lambda rows: rows + rows,
        lambda rows: [row for row in rows for _ in range(2)],
    ],
)
def test_a_clock_that_follows_daylight_saving(read, start, arrange):
    recording = read(table(arrange(following_rows(start))))
    assert (recording.time.tolist(), recording.count.tolist()) == (minutes_from(start), COUNTS)


def test_shuffled_rows_in_the_repeated_hour_are_refused(read):
    rows = following_rows(AUTUMN)
    random.Random(0).shuffle(rows)
    with pytest.raises(InputError, match="repeated hour"):
        read(table(rows))


def test_the_option_decides_where_a_gap_hides_the_change(read):
    rows = following_rows(SPRING)
    text, last = table(rows[:60] + rows[-60:]), minutes_from(SPRING)[-1]
    assert read(text).time[-1] == last
    assert read(text, clock="ignores-dst").time[-1] == last + 3600


def test_a_skipped_time_contradicts_a_clock_that_follows(read):
    with pytest.raises(InputError, match=r"2026-03-29 02:00:00.*--clock ignores-dst"):
        read(plain(COUNTS, SPRING), clock="follows-dst")


def test_a_headers_offset_is_not_trusted_across_a_change_of_the_clock(read):
    text = actiware(COUNTS[:300], SPRING).replace('"29/03/2026","02:', '"29/03/2026","03:')
    with pytest.raises(InputError, match=r"clock that was changed.*--timezone"):
        read(text, zone=None)
    assert read(text).time.tolist() == minutes_from(SPRING)[:300]
