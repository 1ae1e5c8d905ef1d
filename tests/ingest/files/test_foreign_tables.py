"""Tables that could be misread in silence: unknown times, several people, doubtful columns."""

from datetime import UTC, datetime

import pytest

from stream_scoring.errors import InputError
from tests.support import device_files as files
from tests.support.device_files import NAME

FIRST = int(datetime.fromisoformat("2026-03-04T23:58:00+01:00").timestamp())
MINUTES, COUNTS = [0, 1, 2, 3, 6, 7], [120, 340, 0, 15, 9, 70]
WITH_GAP = [(FIRST + 60 * at, count) for at, count in enumerate([*COUNTS[:4], None, None, 9, 70])]
FROM_START = {"start": "2026-03-04 23:58", "epoch_seconds": 60}


def table(header, row):
    lines = [header] if header else []
    for minute, count in zip(MINUTES, COUNTS, strict=True):
        unix = FIRST + 60 * minute
        utc, local, end = (datetime.fromtimestamp(unix + by, UTC) for by in (0, 3600, 3660))
        times = {"unix": unix, "utc": utc, "local": local, "end": end, "n": minute}
        lines.append(
            row.format(c=count, s=60 * minute, days=(unix + 3600) / 86400 + 25569, **times)
        )
    return "\n".join(lines)


def rows(recording):
    return [(epoch.time, epoch.count) for epoch in recording.epochs]


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("timestamp_iso,count", "{utc:%FT%TZ},{c}"),
        ("count,czas", "{c},{local:%d.%m.%Y %H:%M}"),
        ("t_ms,count", "{unix}000,{c}"),
        ("when,count", "{days:.8f},{c}"),
        ("epoch,when,count", "{n},{local:%F %T},{c}"),
        ("päivä,kello,count", "{local:%F,%H:%M},{c}"),
        ("date,kello,count", "{local:%F,%H:%M},{c}"),
        ("päivä,time,count", "{local:%F,%H:%M},{c}"),
        ("wall,posix,iso,count", "{local:%F %T},{unix},{utc:%FT%TZ},{c}"),
        ("saved,when,count", "2026-04-01 10:30,{local:%F %T},{c}"),
        ("bin_end,bin_begin,count", "{end:%F %T},{local:%F %T},{c}"),
        ("end_time,count", "{end:%F %T},{c}"),
        ("time,count", "{local:%F %T}:000,{c}"),
        ("", "{unix},{c}"),
        ("", "{unix}000;{c}"),
        ("", "{days:.8f},{c}"),
    ],
)
def test_times_are_found_by_their_content(read, header, row):
    assert rows(read(table(header, row))) == WITH_GAP


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("", "{n},{c}"),
        ("", "{s},{c},3,4"),
        ("", "{n:.2E},{c}"),
        (",count", "{n},{c}"),
        ("epoch,count", "{n},{c}"),
        ("elapsed,count", "{s},{c}"),
        ("kello,count", "{local:%H:%M},{c}"),
    ],
)
def test_the_advised_start_keeps_the_gaps_and_reads_no_row_numbers(read, header, row):
    with pytest.raises(InputError, match="--start"):
        read(table(header, row))
    assert rows(read(table(header, row), **FROM_START)) == WITH_GAP


def test_a_few_counts_that_rise_evenly_are_no_row_numbers(read):
    assert read("10,1\n20,5\n30,2\n40,7\n50,1", **FROM_START).count.tolist() == [10, 20, 30, 40, 50]


def test_a_start_moves_times_under_an_unknown_heading_with_their_gaps(read):
    assert rows(read(table("when,count", "{utc:%F %T},{c}"), **FROM_START)) == WITH_GAP


@pytest.mark.parametrize(
    ("header", "row", "cause"),
    [
        ("when,count", "day {local:%j at %H:%M},{c}", "times in column 1 that cannot be read"),
        ("", "4711,{c}", "may be an id"),
        ("a,b,count", "{utc:%F %T},{local:%F %T},{c}", "columns 1 and 2; .* --time-column"),
    ],
)
@pytest.mark.parametrize("options", [{}, FROM_START])
def test_no_start_is_advised_or_taken_where_it_would_misread(read, header, row, cause, options):
    with pytest.raises(InputError, match=cause) as refusal:
        read(table(header, row), **options)
    assert "--start" not in str(refusal.value)


def test_time_column_chooses_even_beside_a_known_heading(read):
    text = table("time,Ortszeit,count", "{utc:%F %T},{local:%F %T},{c}")
    assert rows(read(text, time_column="ortszeit")) == WITH_GAP


@pytest.mark.parametrize("name", files.FORMATS)
@pytest.mark.parametrize(("option", "cause"), [("time_column", "'wobble'"), ("wearer", "--wearer")])
def test_an_option_that_does_not_apply_is_never_ignored(read, name, option, cause):
    with pytest.raises(InputError, match=cause):
        read(files.FORMATS[name](COUNTS * 4), **{option: "wobble"})


def people(heading, ids):
    lines = (f"{who},{FIRST + 60 * row},{row}" for row, who in enumerate(ids))
    return "\n".join([f"{heading},time,count", *lines])


@pytest.mark.parametrize("heading", ["id", "Subject ID", "participant_full_id", "SEQN", "Name"])
@pytest.mark.parametrize("ids", ["AABB", ["A", "", "B", ""]])
def test_people_who_follow_each_other_are_not_joined(read, heading, ids):
    with pytest.raises(InputError, match=r"2 people's rows \(A, B\).*--wearer"):
        read(people(heading, ids))
    assert read(people(heading, ids), wearer="b").count.tolist() == [2, 3]
    with pytest.raises(InputError, match=r"no rows of the id .*\(A, B\)"):
        read(people(heading, ids), wearer="C")


def test_peoples_names_stay_out_of_the_message(read):
    with pytest.raises(InputError, match="2 people's rows;"):
        read(people("resident", [NAME, NAME, "Bo", "Bo"]))


def test_an_id_for_each_row_or_a_second_watch_is_still_one_person(read, caplog):
    assert len(read(people("id", "1234")).epochs) == 4
    assert not caplog.text
    assert len(read(people("serial", "AABB")).epochs) == 4
    assert "2 devices are read as one person's" in caplog.text


@pytest.mark.parametrize(
    ("more", "cells", "light", "heart_rate"),
    [
        ("light,sedentary", "1,0", None, None),
        ("light,deep,lux", "1,0,55", 55, None),
        ("hr,min", "23,58", None, None),
        *(("light,hr", f"1,{rate}", 1, None) for rate in (0, 254, 255, -1)),
        ("light,hr", "0,61", 0, 61),
    ],
)
def test_what_only_looks_like_lux_or_a_heart_rate(read, more, cells, light, heart_rate):
    epoch = read(table(f"time,count,{more}", "{unix},{c}," + cells)).epochs[0]
    assert (epoch.light, epoch.heart_rate) == (light, heart_rate)


@pytest.mark.parametrize("bad", ["#DIV/0!", "1e99", NAME])
@pytest.mark.parametrize("name", ["light", "heart_rate", "off_wrist", "sleep", "feature_a"])
def test_a_bad_optional_cell_costs_only_that_cell(read, caplog, name, bad):
    def text(cell):
        return f"{name},time,count\n1,{FIRST},5\n{cell},{FIRST + 60},6\n1,{FIRST + 120},7"

    found, clean = read(text(bad), labels=True), read(text(""), labels=True)
    assert (found.epochs, str(found.labels)) == (clean.epochs, str(clean.labels))
    assert f"1 cell(s) of {name} are read as empty (line 3" in caplog.text
    assert NAME not in caplog.text


@pytest.mark.parametrize(
    "content",
    [
        files.awd(COUNTS, serial="L123456", row="{} , 2.5").replace("340 , 2.5", "340 , #VALUE!"),
        files.acttrust(COUNTS).replace("340;0.5;9;3.25;1.5;0", "340;0.5;9;err;1.5;err"),
        files.agd(COUNTS, then="UPDATE data SET lux = 'err' WHERE axis1 = 340"),
    ],
    ids=["awd", "acttrust", "agd"],
)
def test_a_bad_light_in_a_vendors_file(read, content):
    recording = read(content)
    assert recording.count.tolist() == COUNTS
    assert [epoch.light is None for epoch in recording.epochs[:3]] == [False, True, False]


def test_an_actilife_header_without_a_period_takes_the_option(read):
    text = "\n".join(line for line in files.actilife(COUNTS).splitlines() if "Period" not in line)
    with pytest.raises(InputError, match=r"taken: --epoch-seconds 60$"):
        read(text)
    assert rows(read(text, epoch_seconds=30)) == files.unix_timed(COUNTS, seconds=30)


def test_a_bad_first_count_under_an_actilife_header_is_not_skipped(read):
    with pytest.raises(InputError, match="line 11: count"):
        read(files.actilife(COUNTS).replace("120,", "#DIV/0!,"))


def test_counts_headed_x_y_z_are_not_raw_acceleration(read):
    text = table("Timestamp,X,Y,Z", "{unix},3,{c},4")
    with pytest.raises(InputError, match="--count-column Y"):
        read(text)
    assert rows(read(text, count_column="Y")) == WITH_GAP
