import math

from influxdb_client import Point, WritePrecision

from storage.influx.line_protocol import line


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
