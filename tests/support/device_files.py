"""Made-up files in each vendor's format. Every one holds a name that must not get out."""

import io
import sqlite3
from contextlib import closing
from datetime import UTC, datetime, timedelta

from openpyxl import Workbook

NAME = "Wilhelmina Quax"
# Ten minutes before midnight, on a day that could also be the 3rd of April.
START = datetime.fromisoformat("2026-03-04T23:50:00")


def made_up_counts(size=40):
    return [index * index * 37 % 1500 for index in range(size)]


def timed(counts, start=START, seconds=60):
    return [(start + timedelta(seconds=row * seconds), count) for row, count in enumerate(counts)]


def plain(counts, start=START, seconds=60, stamp="%Y-%m-%d %H:%M:%S", header="time,count"):
    rows = (f"{time:{stamp}},{count}\n" for time, count in timed(counts, start, seconds))
    return f"{header}\n" + "".join(rows)


def awd(counts, start=START, code="4", serial="V123456", row="{}"):
    head = [NAME, f"{start:%d-%b-%Y}", f"{start:%H:%M}", f" {code} ", "87", serial, "F"]
    return "\r\n".join([*head, *map(row.format, counts), ""])


# Title, word for NaN, headings, and the statuses of rest and activity. The last is invented.
LANGUAGES = {
    "english": (
        "Actiware Export File  (Version 05.00 )",
        "NaN",
        "Line|Date|Time|Off-Wrist Status|Activity|Marker|White Light|Sleep/Wake|Interval Status",
        ("REST-S", "ACTIVE"),
    ),
    "french": (
        "Fichier d'exportation Actiware (Version 05.00)",
        "NAN",
        "Ligne|Date|Heure|Pas au poignet|Activité|Marqueur|Lumière blanche|Sommeil/Éveil"
        "|Statut de l\u2019intervalle",
        ("S-REPOS", "ACTIVITÉ"),
    ),
    "german": (
        "Actiware-Exportdatei (Version 05.00 )",
        "kZ",
        "Zeile|Datum|Zeit|Status „Nicht am Handgelenk“|Aktivität|Markierung|Weißes Licht"
        "|Schlaf/Wach|Intervallstatus",
        ("RUHE-S", "AKTIV"),
    ),
    "dutch": (
        "Actiware-exportbestand (versie 05.00)",
        "NaN",
        "Lijn|Datum|Tijd|Status niet-om-pols|Activiteit|Markering|Wit licht|Slapen/waken"
        "|Intervalstatus",
        ("RUST", "ACTIEF"),
    ),
    "unknown": (
        "Файл Actiware (Версия 05.00)",
        "не число",
        "Строка|Дата|Время|Снято|Активность|Маркер|Свет|Шкала|Интервал",
        ("ПОКОЙ", "ДЕНЬ"),
    ),
}


def actiware(counts, start=START, seconds=60, language="english", date="%d/%m/%Y"):
    """A count of None is off the wrist. Row 3 has a marker, and counts under 100 are asleep."""
    title, nan, headings, (resting, active) = LANGUAGES[language]
    headings = headings.split("|")
    notes = ["-", "-", "-", "1 = ...", "...", "1 = ...", "...", "0 = ...; 1 = ...", "..."]
    day, clock = f"{start:{date}}", f"{start:%H:%M:%S}"
    rows = [
        *([title], [], ["a:", NAME], ["b:", "31/01/1939"], ["c:", day], ["d:", clock]),
        *(["e:", "(UTC+01:00) Amsterdam, Bern"], ["f:", "+01:00", "h:m"], ["g:", seconds, "s"]),
        *(["h:", len(counts), "n"], ["i:", 86_400 // seconds, "n"], []),
        *([resting, 1, day, clock, day, clock, 480], []),
        *([headings[place] for place in (0, 1, 2, 5, 8)], [1, day, clock, "Marker!", active], []),
        *([f"{heading}:", note] for heading, note in zip(headings, notes, strict=True)),
        *([], headings, []),
    ]
    for line, (time, count) in enumerate(timed(counts, start, seconds), start=1):
        values = [1, nan, nan, nan, nan, "X"]
        if count is not None:
            status = resting if count < 100 else active
            values = [0, count, int(line == 3), "12,50", int(count >= 100), status]
        rows.append([line, f"{time:{date}}", f"{time:%H:%M:%S}", *values])
    return "".join("".join(f'"{cell}",' for cell in row) + "\r\n" for row in rows)


def actilife(counts, start=START, seconds=60, headings="", stamp="", mode=13, date="M/d/yyyy"):
    """Axis 2 is always 3, axis 3 is 4, and the channels after them are 5, 6 and 7."""
    day = f"{start.month}/{start.day}" if date[0] == "M" else f"{start:%d/%m}"
    lines = [
        f"------------ Data File Created By ActiGraph GT3X date format {date} -----------",
        f"Serial Number: {NAME}",
        f"Start Time {start:%H:%M:%S}",
        f"Start Date {day}/{start.year}",
        f"Epoch Period (hh:mm:ss) 00:{seconds // 60:02}:{seconds % 60:02}",
        "Download Time 10:00:00",
        "Download Date 12/12/2026",
        "Current Memory Address: 0",
        f"Current Battery Voltage: 4.10     Mode = {mode}",
        "-" * 50,
        *([headings] if headings else []),
    ]
    for time, count in timed(counts, start, seconds):
        lines.append(f"{time.strftime(stamp)}{count},3,4,5,6,7")
    return "\n".join([*lines, ""])


def acttrust(counts, start=START, seconds=60):
    """Row 3 has two presses of the button, and row 5 is off the wrist."""
    lines = [
        "+-------------+ Condor Instruments Report +-------------+",
        f"SUBJECT_NAME : {NAME}",
        f"INTERVAL : {seconds}",
        "+-------------------------------------------------------+",
        "DATE/TIME;MS;EVENT;TEMPERATURE;EXT TEMPERATURE;PIM;PIMn;ZCM;LIGHT;AMB LIGHT;STATE",
    ]
    for row, (time, count) in enumerate(timed(counts, start, seconds), start=1):
        event, state = 2 * (row == 3), 4 * (row == 5)
        lines.append(f"{time:%d/%m/%Y %H:%M:%S};0;{event};30.1;25.0;{count};0.5;9;3.25;1.5;{state}")
    return "\n".join([*lines, ""])


def mtn(counts, start=START, seconds=60):
    """Its start was corrected once. Light, at twice the epoch length, counts up from 0."""

    def change(name, content):
        return (
            f"<change><property><name>{name}</name><content>{content}</content></property></change>"
        )

    def channel(name, epoch, values):
        data = "".join(f"{value},\r\n" for value in values)
        return (
            f"<change><channel><name>{name}</name><epoch>{epoch}</epoch><offset>0</offset>"
            f'<data encoding="text">{data}</data></channel></change>'
        )

    return (
        '<?xml version="1.0" encoding="UTF-8"?><motionfile><log2>'
        + change("+UserName", NAME)
        + change("=StartTime", "2001-01-01 00:00:00")
        + change("=StartTime", start)
        + channel("motion", seconds, counts)
        + channel("Light", 2 * seconds, range(len(counts) // 2))
        + "</log2></motionfile>"
    )


def agd(counts, start=START, seconds=60, then=""):
    """`then` is SQL to run on the finished database."""
    year_one = datetime.fromisoformat("0001-01-01")
    rows = [
        ((time - year_one) // timedelta(seconds=1) * 10**7, count)
        for time, count in timed(counts, start, seconds)
    ]
    with closing(sqlite3.connect(":memory:")) as db:
        db.execute("CREATE TABLE settings (settingName, settingValue)")
        db.execute(
            "INSERT INTO settings VALUES ('subjectname', ?), ('epochlength', ?)", (NAME, seconds)
        )
        db.execute("CREATE TABLE data (dataTimestamp INTEGER, axis1, axis2, axis3, hr, lux)")
        db.executemany("INSERT INTO data VALUES (?, ?, 3, 4, 61, 7)", rows)
        db.executescript(then)
        return db.serialize()


def workbook(*sheets):
    book, out = Workbook(write_only=True), io.BytesIO()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(out)
    return out.getvalue()


def xlsx(counts, start=START, seconds=60):
    return workbook([[NAME], [], ["Timestamp", "Activity"], *timed(counts, start, seconds)])


FORMATS = {
    maker.__name__: maker for maker in (plain, awd, actiware, actilife, acttrust, mtn, agd, xlsx)
}


def as_bytes(content):
    return content.encode() if isinstance(content, str) else content


def actical(counts, start=START, seconds=60):
    """Row 3 has a press of the button."""
    lines = [
        *("Actical List Export File  (Version 03.00)", f"Identity:,{NAME}", ""),
        "------------------- Epoch-by-Epoch Data --------------------",
        "Epoch#,Day#,Elapsed,Date,Time,Activity,Steps,Activity,Event Marker",
        ",,Seconds,,,Counts,,Intensity,Button Presses",
        *(",,,,,,,(1=sedentary),(1=pressed)", ",,,,,,,(2=light),(0=not pressed)"),
    ]
    for row, (time, count) in enumerate(timed(counts, start, seconds)):
        elapsed, marker = (row + 1) * seconds, int(row == 2)
        lines.append(f"{row},1,{elapsed},{time:%d-%b-%y,%H:%M},{count},7,2,{marker}")
    return "\n".join([*lines, ""])


def unix_timed(counts, start=START, seconds=60):
    """`start` is an hour ahead of UTC."""
    first = int(start.replace(tzinfo=UTC).timestamp()) - 3600
    return [(first + row * seconds, count) for row, count in enumerate(counts)]


def centrepoint(counts):
    rows = (f"7,12,ABC1,{time},3,{count},4,0,0,0,0\n" for time, count in unix_timed(counts))
    header = "StudyId,SubjectId,DeviceSerial,Timestamp,X,Y,Z,HeartRate,Capsense,Lux,Steps\n"
    return header + "".join(rows)


def empatica(counts):
    """A count that is text is the reason for a missing one."""
    lines = [
        "timestamp_unix,timestamp_iso,participant_full_id,activity_counts,missing_value_reason"
    ]
    for time, count in unix_timed(counts):
        cells = f",{count}" if isinstance(count, str) else f"{count},"
        lines.append(f"{time}000,{datetime.fromtimestamp(time, UTC):%FT%TZ},1-1-1-R12,{cells}")
    return "\n".join([*lines, ""])


def fitabase(counts, start=START):
    rows = (
        f"15,{time:%m/%d/%Y %I:%M:%S %p},{count + 10}\n" for time, count in timed(counts, start)
    )
    return "Id,ActivityMinute,METs\n" + "".join(rows)


def gadgetbridge(counts, kinds=None, table="MI_BAND", model="MIBAND3", seconds=60, then=""):
    timed_counts = zip(unix_timed(counts, seconds=seconds), kinds or [1] * len(counts), strict=True)
    table += "ACTIVITY_SAMPLE" if table == "BANGLE_JS" else "_ACTIVITY_SAMPLE"
    with closing(sqlite3.connect(":memory:")) as db:
        db.execute("CREATE TABLE DEVICE (_id, NAME, IDENTIFIER, TYPE_NAME)")
        db.execute("INSERT INTO DEVICE VALUES (1, ?, 'C4:11:22:33:44:55', ?)", (NAME, model))
        db.execute(
            f"CREATE TABLE {table} (TIMESTAMP, RAW_INTENSITY, RAW_KIND, DEVICE_ID, HEART_RATE)"
        )
        rows = [(*row, kind, 60 if row[1] else 255) for row, kind in timed_counts]
        db.executemany(f"INSERT INTO {table} VALUES (?, ?, ?, 1, ?)", rows)
        db.executescript(then)
        return db.serialize()


MORE_FORMATS = {
    maker.__name__: maker for maker in (actical, centrepoint, empatica, fitabase, gadgetbridge)
}
