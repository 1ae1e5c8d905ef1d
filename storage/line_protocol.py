"""Points as InfluxDB's lines. The client library's encoder cost more than scoring an epoch."""

import math
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any

_IN_NAME = str.maketrans(
    {",": r"\,", "=": r"\=", " ": r"\ ", "\n": r"\n", "\t": r"\t", "\r": r"\r"}
)
# A line cannot hold a line break, even in quotes, on every version.
_IN_TEXT = str.maketrans({'"': r"\"", "\\": r"\\", "\n": " "})


def encode(points: Iterable[Sequence[Any]]) -> list[str]:
    """Empty tags and fields are left out, and so is a point that then has no field."""
    lines = []
    for measurement, tags, fields, milliseconds in points:
        values = []
        for name, value in fields.items():
            if value is None:
                continue
            if isinstance(value, str):
                values.append(f'{_name(name)}="{_text(value)}"')
            elif isinstance(value, bool):
                values.append(f"{_name(name)}={'true' if value else 'false'}")
            elif isinstance(value, int):
                values.append(f"{_name(name)}={value:d}i")
            elif math.isfinite(value):
                values.append(f"{_name(name)}={value}")
        if values:
            lines.append(f"{measurement}{_tags(*tags.items())} {','.join(values)} {milliseconds}")
    return lines


@lru_cache(maxsize=4096)
def _tags(*tags: tuple[str, str]) -> str:
    return "".join([f",{_name(name)}={_name(value)}" for name, value in sorted(tags) if value])


@lru_cache(maxsize=4096)
def _name(name: str) -> str:
    return name.translate(_IN_NAME)


@lru_cache(maxsize=256)
def _text(text: str) -> str:
    return text.translate(_IN_TEXT)
