"""Encodes InfluxDB's line protocol. The client's `Point` costs more than scoring an epoch."""

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

_IN_NAME = str.maketrans(
    {",": r"\,", "=": r"\=", " ": r"\ ", "\n": r"\n", "\t": r"\t", "\r": r"\r"}
)
# A line cannot hold a line break, even in quotes, on every version.
_IN_TEXT = str.maketrans({'"': r"\"", "\\": r"\\", "\n": " "})


def line(
    measurement: str, tags: Mapping[str, str], fields: Mapping[str, Any], milliseconds: int
) -> str:
    return f"{measurement}{tag_set(tags)} {field_set(fields)} {milliseconds}"


def tag_set(tags: Mapping[str, str]) -> str:
    """With its leading comma. An empty tag is left out."""
    return "".join([f",{_name(name)}={_name(tags[name])}" for name in sorted(tags) if tags[name]])


def field_set(fields: Mapping[str, Any]) -> str:
    """A field that is None, NaN or infinite is left out. One must remain."""
    values = []
    for name, value in fields.items():
        if isinstance(value, str):
            values.append(f'{_name(name)}="{value.translate(_IN_TEXT)}"')
        elif isinstance(value, bool):
            values.append(f"{_name(name)}={'true' if value else 'false'}")
        elif isinstance(value, int):
            values.append(f"{_name(name)}={value:d}i")
        elif value is not None and math.isfinite(value):
            values.append(f"{_name(name)}={value}")
    return ",".join(values)


@lru_cache(maxsize=256)
def _name(name: str) -> str:
    return name.translate(_IN_NAME)


def milliseconds_of(line: str) -> int:
    return int(line.rpartition(" ")[2])
