"""Points as InfluxDB's lines."""

from collections.abc import Iterable, Sequence
from typing import Any

from influxdb_client import Point as LinePoint
from influxdb_client import WritePrecision


def encode(points: Iterable[Sequence[Any]]) -> list[str]:
    lines = []
    for measurement, tags, fields, milliseconds in points:
        point = LinePoint(measurement).time(milliseconds, WritePrecision.MS)
        for name, value in tags.items():
            point.tag(name, value)
        for name, value in fields.items():
            point.field(name, value)
        lines.append(point.to_line_protocol())
    return lines
