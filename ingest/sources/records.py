"""Splits a foreign message into records, and reads their fields by JMESPath.

No error quotes a value, since reasons reach the log and the health check.
"""

import json
import math
import re
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import jmespath
from jmespath.exceptions import ArityError, JMESPathError, UnknownFunctionError
from pydantic import RootModel

from ingest.messages.fields import EARLIEST_TIME, ID_PATTERN, ID_RULE, decode, unix_seconds
from stream_scoring.errors import InputError

MAX_RECORDS = 20_000

_MAX_ID_CHARACTERS = 256  # as it is sent, with any padding
_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_YEAR_3000 = 32_503_680_000
_NUMBER = re.compile(r"-?\d{1,20}(\.\d{1,20})?", re.ASCII)
# A MAC address or a DevEUI, bare or with separators, perhaps as a URN (RFC 9039).
_ADDRESS = re.compile(
    r"(?:urn:dev:mac:)?((?:[0-9a-f]{2}[:-]?){5}(?:(?:[0-9a-f]{2}[:-]?){2})?[0-9a-f]{2})"
)
_NULL = object()

_AnyJson = RootModel[Any]
_compiled = cache(jmespath.compile)


def check_path(path: str) -> None:
    try:
        expression = _compiled(path)
    except JMESPathError:
        raise ValueError(
            'is not a JMESPath; a key with other signs than _ needs "quotes"'
        ) from None
    try:
        expression.search({})
    except (UnknownFunctionError, ArityError) as error:
        raise ValueError(str(error)) from None
    except JMESPathError:
        pass  # a function that needs a real message


class Record(NamedTuple):
    """One device's part of a message."""

    content: Any
    fields: dict[str, Any]  # what paths see: the content, and the fields that begin with _

    def get(self, name: str, path: str | None) -> Any:
        return None if path is None else _search(name, path, self.fields)

    def has_null_at(self, path: str) -> bool:
        """JMESPath gives None both for a null and for a field that is absent."""
        marked = _mark_nulls(self.content)
        own = marked if isinstance(marked, dict) else {"_value": marked}
        with suppress(InputError):
            return _search("", path, self.fields | own) is _NULL
        return False

    def device(self, path: str) -> str:
        value = self.get("device", path)
        if type(value) not in (str, int):
            raise InputError(f"device: there is no id at {path}")
        if len(str(value)) > _MAX_ID_CHARACTERS:  # thousands of records may share one huge key
            raise InputError(f"device: an id is {ID_RULE}")
        text = str(value).strip()
        if address := _ADDRESS.fullmatch(text.lower()):
            return re.sub("[:-]", "", address[1])
        if not re.fullmatch(ID_PATTERN, text := re.sub("[ .:/]", "_", text)):
            raise InputError(f"device: an id is {ID_RULE}")
        return text

    def time(self, path: str, unit: str) -> float:
        """In Unix seconds."""
        value = self.get("time", path)
        if value is None:
            raise InputError(f"time: there is nothing at {path}")
        if value is self.fields["_received"]:
            return float(value)
        if isinstance(value := as_number(value), str):
            try:
                value, unit = unix_seconds(value), "s"
            except ValueError as error:
                raise InputError(f"time: {error}") from None
        if not is_number(value):
            raise InputError("time: must be an ISO 8601 time, or a number")
        seconds: float = value / _PER_SECOND[unit]
        if seconds > _YEAR_3000 or (seconds < EARLIEST_TIME < value < _YEAR_3000):
            raise InputError(f"time: is not in {unit}; set time_unit, or the device's clock")
        return seconds

    def as_payload(self) -> bytes:
        return json.dumps(self.content).encode()


def parse_json(payload: bytes) -> Any:
    return decode(_AnyJson, payload).root


def split(message: Any, path: str | None, topic: str, received: float | None) -> list[Record]:
    """`path` finds a list of records, or an object with a record or a list under each key."""
    found = message if path is None else _search("records", path, message)
    if path is not None and not isinstance(found, list | dict):
        raise InputError(f"records: there is no list or object at {path}")
    groups = found.items() if path is not None and isinstance(found, dict) else [(None, found)]
    keyed = [(key, each) for key, group in groups for each in as_list(group)]
    if len(keyed) > MAX_RECORDS:
        raise InputError(f"too many records: the limit is {MAX_RECORDS:,}")
    shared = {"_topic": topic.split("/"), "_message": message, "_received": received}
    return [
        Record(
            each, (each if isinstance(each, dict) else {"_value": each}) | shared | {"_key": key}
        )
        for key, each in keyed
    ]


def as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def as_number(value: Any) -> Any:
    """Many gateways write numbers as text. Anything else is left for validation to refuse."""
    return float(value) if isinstance(value, str) and _NUMBER.fullmatch(value) else value


def is_number(value: Any) -> bool:
    return (type(value) is int and abs(value) < 2**70) or (
        type(value) is float and math.isfinite(value)
    )


def _search(name: str, path: str, data: Any) -> Any:
    try:
        return _compiled(path).search(data)
    except (JMESPathError, TypeError, ValueError, OverflowError):
        raise InputError(f"{name}: a value has the wrong type for {path}") from None


def _mark_nulls(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _mark_nulls(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_mark_nulls(each) for each in value]
    return _NULL if value is None else value
