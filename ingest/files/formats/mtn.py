"""CamNtech MotionWatch MTN: an XML log of changes, in which a property's last value counts."""

import re
from xml.etree.ElementTree import Element, ParseError

import numpy as np
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from ingest.files.cells import numbers
from ingest.files.limits import check_rows
from ingest.files.options import FileOptions
from ingest.files.readings import Readings
from ingest.files.table import Table, heading_key
from ingest.files.timestamps import read_timestamp
from stream_scoring.errors import InputError
from stream_scoring.operators import Floats

MAX_TAGS = 1_000_000


def read_mtn(text: str, options: FileOptions) -> Readings:
    root = _parse(text)
    channels = {heading_key(_text(each, "name")): each for each in root.iterfind(".//{*}channel")}
    name = options.count_column or "motion"
    motion = channels.get(heading_key(name))
    if motion is None:
        raise InputError(f"is a MotionWatch file without the channel {name!r}")
    if _text(motion, "offset") not in ("", "0") and not options.start:
        raise InputError("has a channel that begins at an offset; give its first time as --start")
    seconds, counts = _epoch_seconds(motion), _values(motion, "count")
    readings = Readings({"count": counts}, epoch_seconds=seconds)

    light = channels.get("light")
    if light is not None and _text(light, "offset") == _text(motion, "offset"):
        lux = _values(light, "light", readings.notes)
        places = np.arange(len(counts)) * seconds // _epoch_seconds(light)
        readings.values["light"] = np.append(lux, np.nan)[np.minimum(places, len(lux))]
    starts = [
        _text(each, "content")
        for each in root.iterfind(".//{*}property")
        if heading_key(_text(each, "name")) == "starttime"
    ]
    if starts and not options.start:
        readings.start = read_timestamp("start", starts[-1], options.date_order)
    return readings


def _parse(text: str) -> Element:
    if text.count("<") > MAX_TAGS:
        raise InputError(f"has more than the limit of {MAX_TAGS:,} XML tags")
    try:
        return fromstring(text.strip())
    except DefusedXmlException:
        raise InputError("declares XML entities, which no MotionWatch file does") from None
    except ParseError as error:
        raise InputError(f"is damaged or cut short in line {error.position[0]}") from None


def _text(element: Element, child: str) -> str:
    return element.findtext(f"{{*}}{child}", "").strip()


def _epoch_seconds(channel: Element) -> int:
    written = _text(channel, "epoch")
    if not re.fullmatch(r"[1-9][0-9]{0,3}", written):
        raise InputError("has a channel without an epoch length in whole seconds")
    return int(written)


def _values(channel: Element, name: str, notes: list[str] | None = None) -> Floats:
    data = channel.find("{*}data")
    if data is None or data.get("encoding", "text").lower() != "text":
        raise InputError("has a channel whose data is not written as text")
    written = (data.text or "").strip().removesuffix(",")
    check_rows(written.count(","))
    cells = [cell.strip() for cell in written.split(",")] if written else []
    return numbers(
        Table({name: cells}, []), name, "point", negative_is_blank=name == "light", notes=notes
    )
