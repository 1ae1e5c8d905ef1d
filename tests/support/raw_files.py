"""Made-up files of raw acceleration. Each maker takes samples in g and yields bytes."""

import struct
import zipfile
from datetime import datetime, timedelta
from itertools import chain

import numpy as np

from tests.support.device_files import NAME, START

_1970 = datetime.fromisoformat("1970-01-01")


def made_up_samples(seconds=120, rate_hz=100):
    """Still, but for 5 s at 2 Hz in each odd half minute. In steps of 1/256 g, as devices keep."""
    time = np.arange(round(seconds * rate_hz)) / rate_hz
    z = 1 + 0.5 * np.sin(4 * np.pi * time) * ((time % 60 >= 40) & (time % 60 < 45))
    return np.rint(256 * np.column_stack([0 * time + 0.125, 0 * time - 0.25, z])) / 256


def _pieces(samples, size, repeats):
    """Each piece of `size` samples, with the number of its first."""
    for repeat in range(repeats):
        for first in range(0, len(samples) - size + 1, size):
            yield repeat * len(samples) + first, samples[first : first + size]


def cwa(samples, repeats=1, true_rate_hz=100):
    """An AX3 set to 100 Hz, at 25 °C."""
    header = bytearray(b"MD\xfc\x03".ljust(1024, b"\0"))
    header[36], header[64 : 64 + len(NAME)] = 0x4A, NAME.encode()
    yield bytes(header)
    for first, piece in _pieces(samples, 80, repeats):
        at = START + timedelta(seconds=first / true_rate_hz)
        day = (at.year - 2000) << 26 | at.month << 22 | at.day << 17
        time = day | at.hour << 12 | at.minute << 6 | at.second
        fraction = at.microsecond * 2**15 // 10**6
        shift = -(fraction * 2 * 100 >> 16)
        fields = (0x8000 | fraction, 0, first // 80, time, 0, 256, 0, 200, 0x4A, 0x32, shift, 80)
        page = b"AX\xfc\x01" + struct.pack("<HIIIHHBBBBhH", *fields)
        page += np.rint(piece * 256).astype("<i2").tobytes()
        yield page + struct.pack("<H", -int(np.frombuffer(page, "<u2").sum()) % 2**16)


def geneactiv_bin(samples, repeats=1):
    """At 100 Hz, 31.5 °C and 40 lux, with the button down in the 45th second."""
    lines = ["Device Identity", "Device Unique Serial Code:1", "Device Type:GENEActiv", ""]
    lines += ["Configuration Info", "Measurement Frequency:100 Hz", "Time Zone:GMT +01:00", ""]
    lines += ["Subject Info", f"Subject Notes:{NAME}, Zimmer drüben"]
    lines += [""] * (46 - len(lines)) + ["Calibration Data"]
    lines += [line for axis in "xyz" for line in (f"{axis} gain:25600", f"{axis} offset:0")]
    lines += ["Volts:100", "Lux:400", "", "Memory Status", "Number of Pages:9", ""]
    yield "\r\n".join([*lines, ""]).encode("cp1252")
    for first, piece in _pieces(samples, 300, repeats):
        x, y, z = np.rint(piece * 256).astype(np.int64).T & 0xFFF
        button = (first + np.arange(300)) // 100 == 44
        words = (x << 36 | y << 24 | z << 12 | 10 << 2 | button << 1).astype(">u8")
        page = [
            *("Recorded Data", "Device Unique Serial Code:1", f"Sequence Number:{first // 300}"),
            f"Page Time:{START + timedelta(seconds=first // 100):%Y-%m-%d %H:%M:%S}:000",
            *("Unassigned:", "Temperature:31.5", "Battery voltage:4.1", "Device Status:Recording"),
            "Measurement Frequency:100.0",
            words.view(np.uint8).reshape(-1, 8)[:, 2:].tobytes().hex().upper(),
        ]
        yield "\r\n".join([*page, ""]).encode()


def _csv_rows(samples, repeats, time_format, tail=""):
    cells = [f"{x:.8g},{y:.8g},{z:.8g}{tail}\r\n" for x, y, z in samples.tolist()]
    for first, rows in _pieces(cells, 100, repeats):
        if time_format:
            second = (START + timedelta(seconds=first // 100)).strftime(time_format)
            rows = [f"{second}{10 * place:03},{row}" for place, row in enumerate(rows)]
        yield "".join(rows).encode()


def geneactiv_csv(samples, repeats=1):
    lines = ["Device Type,GENEActiv  ", "Start Time,2026-03-04 23:49:55:000"]
    lines += ["Measurement Frequency,100.0 Hz", "Time Zone,GMT +01", f"Subject Notes,{NAME}\0\0"]
    yield "\r\n".join(lines + [""] * (101 - len(lines))).encode()
    yield from _csv_rows(samples, repeats, "%Y-%m-%d %H:%M:%S:", ",40,0,31.5")


def actilife_raw(samples, repeats=1, times=True, headings=True):
    lines = [
        "------------ Data File Created By ActiGraph GT3X+ date format M/d/yyyy at 100 Hz -----",
        *(f"Serial Number: {NAME}", "Start Time 23:50:00", "Start Date 3/4/2026"),
        *("Epoch Period (hh:mm:ss) 00:00:00", "Download Time 10:00:00", "Download Date 4/4/2026"),
        *("Current Memory Address: 0", "Current Battery Voltage: 4.1  Mode = 12", "-" * 50),
        *["Timestamp," * times + "Accelerometer X,Accelerometer Y,Accelerometer Z"] * headings,
    ]
    yield "\r\n".join([*lines, ""]).encode()
    yield from _csv_rows(samples, repeats, "%m/%d/%Y %H:%M:%S." * times)


def raw_table(samples, repeats=1):
    return chain([b"time,x,y,z\r\n"], _csv_rows(samples, repeats, "%Y-%m-%dT%H:%M:%S."))


def gt3x_record(kind, second, payload):
    time = int((START - _1970).total_seconds()) + second
    record = struct.pack("<BBIH", 0x1E, kind, time, len(payload)) + payload
    return record + bytes([~np.bitwise_xor.reduce(np.frombuffer(record, np.uint8))])


def gt3x_seconds(samples, repeats=1):
    for first, piece in _pieces(samples, 100, repeats):
        yield gt3x_record(26, first // 100, np.rint(piece * 256).astype("<i2").tobytes())


def write_gt3x(file, records, info="Serial Number: TAS1\r\nSample Rate: 100", packed=True):
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED * packed) as archive:
        archive.writestr("info.txt", f"{info}\r\nTimeZone: 01:00:00\r\nSubject Name: {NAME}\r\n")
        with archive.open("log.bin", "w", force_zip64=True) as log:
            for record in records:
                log.write(record)


def write(name, path, samples, repeats=1):
    with path.open("wb") as file:
        if name == "gt3x":
            write_gt3x(file, gt3x_seconds(samples, repeats), packed=repeats == 1)
        else:
            file.writelines(RAW_FORMATS[name](samples, repeats))
    return path


RAW_FORMATS = {
    **{
        each.__name__: each for each in (cwa, geneactiv_bin, geneactiv_csv, actilife_raw, raw_table)
    },
    "gt3x": None,  # an archive, which `write` makes
}
