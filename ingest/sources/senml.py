"""Resolves a SenML pack (RFC 8428) into one record for each device and time."""

import re
from typing import Any

from ingest.sources.records import is_number
from stream_scoring.errors import InputError

_VERSION = 10
_RELATIVE_BELOW = 2**28
_BASES = {"bn": "", "bt": 0, "bu": None, "bv": 0, "bs": 0, "bver": _VERSION}
_NUMBERS = ("bt", "bv", "bs", "bver", "t", "v", "s")
_NAME = re.compile(r"(?:(.*)[:/])?([^:/]*)", re.DOTALL)  # the device, then the measure
_MAX_NAME_CHARACTERS = 256
_BATTERY_UNIT = "%EL"


def resolve(pack: Any, received: float | None) -> list[dict[str, Any]]:
    """Each has `device`, `time`, `values` by measure, and `battery` if one is in percent."""
    if not (isinstance(pack, list) and all(isinstance(entry, dict) for entry in pack)):
        raise InputError("SenML: a pack is a list of objects")
    bases: dict[str, Any] = dict(_BASES)
    records: dict[tuple[str | None, float], dict[str, Any]] = {}
    for entry in pack:
        _check(entry)
        bases |= {name: entry[name] for name in _BASES if name in entry}
        if not entry.keys() & {"v", "s", "vb", "vs"}:
            continue
        name = _NAME.fullmatch(bases["bn"] + entry.get("n", ""))
        assert name
        device, time = name[1], _absolute(bases["bt"] + entry.get("t", 0), received)
        record = records.setdefault((device, time), {"device": device, "time": time, "values": {}})
        value = record["values"].setdefault(name[2], _value(entry, bases))
        if entry.get("u", bases["bu"]) == _BATTERY_UNIT:
            record["battery"] = value
    return list(records.values())


def _check(entry: dict[str, Any]) -> None:
    if any(key.endswith("_") for key in entry):
        raise InputError("SenML: a key that ends in _ must be understood, and none is")
    for key in _NUMBERS:
        if not is_number(entry.get(key, 0)):
            raise InputError(f"SenML: {key} must be a number")
    for key in ("bn", "n"):
        if not isinstance(name := entry.get(key, ""), str) or len(name) > _MAX_NAME_CHARACTERS:
            raise InputError(
                f"SenML: {key} must be text of up to {_MAX_NAME_CHARACTERS} characters"
            )
    if entry.get("bver", _VERSION) > _VERSION:
        raise InputError(f"SenML: only versions up to {_VERSION} are read")


def _absolute(time: float, received: float | None) -> float:
    if time >= _RELATIVE_BELOW:
        return time
    if received is None:
        raise InputError("SenML: a relative time needs qos = 0, since a queued pack arrives late")
    return received + time


def _value(entry: dict[str, Any], bases: dict[str, Any]) -> Any:
    for key, base in (("v", "bv"), ("s", "bs")):
        if key in entry:
            return bases[base] + entry[key]
    return entry.get("vb", entry.get("vs"))
