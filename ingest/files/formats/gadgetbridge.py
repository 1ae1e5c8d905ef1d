"""Gadgetbridge's SQLite export, which has a table of samples for each family of devices."""

import re
import sqlite3
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from ingest.files.columns import no_count_column
from ingest.files.formats.sqlite import checked_times, column, optional_column, stored_columns
from ingest.files.options import FileOptions
from ingest.files.readings import Readings
from ingest.files.table import heading_key
from ingest.files.timestamps import Timestamps
from stream_scoring.errors import InputError
from stream_scoring.operators import Floats, Ints

_MI_BAND, _BANGLE = "mi_band_activity_sample", "bangle_jsactivity_sample"
# For each table, the values of RAW_KIND that mean not worn and charging.
_UNWORN_KINDS = {_MI_BAND: (3, 6), "huami_extended_activity_sample": (115, 118), _BANGLE: ()}
_NEEDED = {"timestamp", "device_id", "raw_intensity"}
_BANGLE_SECONDS = 600
_MAX_DEVICES = 100


class _Device(NamedTuple):
    table: str
    id: int
    rows: Ints  # those with an intensity, in order of time
    times: Ints


def is_gadgetbridge(db: sqlite3.Connection) -> bool:
    return any(stored_columns(db, table) for table in (*_UNWORN_KINDS, "xiaomi_activity_sample"))


def read_gadgetbridge(db: sqlite3.Connection, options: FileOptions) -> Readings:
    table, device_id, rows, times = _chosen(db, _devices(db), options.wearer)
    columns = {heading_key(name): name for name in stored_columns(db, table) if name.isidentifier()}
    count_column = columns.get(heading_key(options.count_column or "raw_intensity"))
    if count_column is None:
        raise no_count_column(options)
    readings = Readings({"count": optional_column(db, table, count_column)[rows]})
    readings.options_used.add("wearer")
    if "heartrate" in columns:
        readings.values["heart_rate"] = optional_column(db, table, "heart_rate")[rows]
    if "rawkind" in columns:
        kinds = column(db, table, "raw_kind + 0")[rows]
        if table == _MI_BAND and not _is_first_mi_band(db, device_id):
            kinds = _mi_band_2_kinds(kinds)
        readings.values["off_wrist"] = np.where(np.isin(kinds, _UNWORN_KINDS[table]), 1, np.nan)
    if table == _BANGLE:
        times = times - _BANGLE_SECONDS  # a block is stamped at its end
        readings.epoch_seconds = _BANGLE_SECONDS
        readings.notes.append("a Bangle.js's movement is a ten-minute mean, and not zero at rest")
    readings.stamps = Timestamps(times, np.zeros(len(times)))
    return readings


def _devices(db: sqlite3.Connection) -> list[_Device]:
    devices = []
    for table in _UNWORN_KINDS:
        if stored_columns(db, table) >= _NEEDED:
            ids, times = optional_column(db, table, "device_id"), column(db, table, "timestamp")
            # Live heart rates are stored between the minutes, with an intensity of -1.
            measured = optional_column(db, table, "raw_intensity") + ids >= 0
            for device_id in np.unique(ids[measured])[:_MAX_DEVICES]:
                rows = np.flatnonzero(measured & (ids == device_id))
                rows = rows[np.argsort(times[rows], kind="stable")]
                devices.append(_Device(table, int(device_id), rows, checked_times(times[rows])))
    return devices


def _chosen(db: sqlite3.Connection, devices: list[_Device], wearer: str | None) -> _Device:
    if not devices:
        raise InputError(
            "is a Gadgetbridge export without movement data; only Bangle.js, and Mi Band and "
            "Amazfit models that use the Huami protocol, record it"
        )
    chosen = [
        device
        for device in devices
        if wearer in (None, str(device.id)) or _mac(wearer) == _address(db, device.id)
    ]
    if len({device.id for device in chosen}) == 1:
        return max(chosen, key=lambda device: len(device.rows))
    known = ", ".join(
        f"{device.id} (until {datetime.fromtimestamp(device.times[-1], UTC):%Y-%m-%d})"
        for device in devices
    )
    raise InputError(f"holds the devices {known}; give one's number or MAC address with --wearer")


def _mac(written: object) -> str:
    return re.sub(r"[:-]", "", str(written)).lower()


def _property(db: sqlite3.Connection, device_id: int, name: str) -> object:
    if not {"_id", name} <= stored_columns(db, "device"):
        return None
    row = db.execute(f"SELECT {name} FROM device WHERE _id = ?", (device_id,)).fetchone()
    return row and row[0]


def _address(db: sqlite3.Connection, device_id: int) -> str | None:
    identifier = _property(db, device_id, "identifier")
    return _mac(identifier) if identifier else None


def _is_first_mi_band(db: sqlite3.Connection, device_id: int) -> bool:
    """Newer exports name a device's type, and older ones number it."""
    kind = _property(db, device_id, "type_name") or _property(db, device_id, "type")
    return kind in ("MIBAND", 10)


def _mi_band_2_kinds(raw_kinds: Floats) -> Floats:
    """Only the low four bits count, and in those 0 and 10 repeat the kind before."""
    kinds = raw_kinds % 16
    stated = np.where(np.isin(kinds, (0, 10)), 0, np.arange(len(kinds)))
    return kinds[np.maximum.accumulate(stated)]
