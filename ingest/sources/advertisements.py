"""Bluetooth advertisements, as gateways pass them on."""

from collections.abc import Callable
from typing import Any, NamedTuple

from ingest.sources.format import Format
from ingest.sources.records import Record
from stream_scoring.errors import InputError

# Types of structure in an advertisement, from the Bluetooth Assigned Numbers.
_SERVICE_DATA, _MANUFACTURER_DATA = 0x16, 0xFF
_MAX_BYTES = 1650  # of an extended advertisement


class Advertisement(NamedTuple):
    mac: str  # 12 hex digits in lower case, which are the device's id too
    heard_at: float  # Unix seconds, by the gateway's clock or else by ours
    manufacturer_data: dict[int, bytes]  # by company id
    service_data: dict[int, bytes]  # by 16-bit UUID


# Gives epochs messages, or none for another maker's device. Raises InputError for a bad one.
Decoder = Callable[[Advertisement], list[dict[str, Any]]]


def advertisement_in(record: Record, form: Format) -> Advertisement | None:
    """None for a gateway's other messages, and for an advertisement without data."""
    structures = _structures(_bytes_at(record, "advertisement", form.advertisement))
    if data := _bytes_at(record, "manufacturer_data", form.manufacturer_data):
        structures.append((_MANUFACTURER_DATA, data))
    if data := _bytes_at(record, "service_data", form.service_data):
        uuid = _bytes_at(record, "service_uuid", form.service_uuid)
        if len(uuid) == 2:
            structures.append((_SERVICE_DATA, uuid[::-1] + data))
    makers, services = (
        {
            int.from_bytes(data[:2], "little"): data[2:]
            for kind, data in structures
            if kind == wanted
        }
        for wanted in (_MANUFACTURER_DATA, _SERVICE_DATA)
    )
    if not (makers or services):
        return None
    heard_at = record.time(form.time, form.time_unit)
    return Advertisement(record.device(form.device), heard_at, makers, services)


def _bytes_at(record: Record, name: str, path: str | None) -> bytes:
    if (text := record.get(name, path)) is None:
        return b""
    try:
        return bytes.fromhex(text.removeprefix("0x"))[:_MAX_BYTES]
    except (AttributeError, ValueError):
        raise InputError(f"{name}: must be bytes in hex") from None


def _structures(data: bytes) -> list[tuple[int, bytes]]:
    """Each is a length, a type and its content. Padding, or one that is cut short, ends them."""
    found, place = [], 0
    while place < len(data) and 0 < data[place] < len(data) - place:
        end = place + 1 + data[place]
        found.append((data[place + 1], data[place + 2 : end]))
        place = end
    return found
