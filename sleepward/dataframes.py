"""The part of the public API that reads files and finds nights and rhythms, as pandas tables."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from datetime import UTC, date, timedelta, timezone, tzinfo
from importlib import import_module
from os import PathLike
from pathlib import Path
from typing import Any, get_args
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from ingest.files.diary import read_diary
from ingest.files.offsets import zone_of_offsets
from ingest.files.options import NO_OPTIONS, ClockKind, DateOrder, DecimalMark, FileOptions
from ingest.files.reader import read_recording
from ingest.files.readings import Readings, make_recording
from ingest.files.timestamps import Timestamps
from stream_scoring.daily.alerts import ReportedAlert
from stream_scoring.daily.nights import average_nights
from stream_scoring.daily.policy import NightMethod, Policy
from stream_scoring.daily.records import Nap, Night, Record, Rhythm
from stream_scoring.daily.report import make_report
from stream_scoring.daily.rhythms import measure_rhythm
from stream_scoring.engine.batching import Scoring
from stream_scoring.epochs import MAX_COUNT, PLAIN_READINGS, STATE_NAMES, State, feature_columns
from stream_scoring.errors import InputError
from stream_scoring.offline.recording import Recording, ScoredRecording, score_recording

File = str | PathLike[str]

_FLAGS = ("off_wrist", "marker")
_OFFSETS = "utc_offset_seconds"
_CHOICES = {"date_order": DateOrder, "clock": ClockKind, "decimal": DecimalMark}


@dataclass(frozen=True, eq=False)
class Report:
    """What `report` finds. `summary` is a Series, and the others are DataFrames."""

    nights: Any
    naps: Any
    rhythms: Any
    alerts: Any
    states: Any
    summary: Any


def read(path: File, *, timezone: str | None = None, labels: bool = False, **options: Any) -> Any:
    """Any device's file as a DataFrame with a row for each epoch, indexed by its start.

    The columns are those of `sleepward convert`, and `options` are its options, such as
    `count_column="vm"`. `timezone` is an IANA name. Raises `InputError` for a bad file.
    """
    pandas, zone = _pandas(), _zone(timezone)
    recording = read_recording(
        Path(path), zone, _file_options(options), labels=labels, for_scoring=False
    )
    epochs, offsets = recording.epochs, recording.utc_offsets
    columns: dict[str, Any] = {}
    for name in PLAIN_READINGS:
        values = [getattr(epoch, name) for epoch in epochs]
        if name == "count" or any(value is not None for value in values):
            columns[name] = pandas.array(values, "boolean") if name in _FLAGS else _floats(values)
    columns |= recording.labels
    if "stage" in columns:
        codes = np.nan_to_num(columns["stage"], nan=-1).astype(np.int64)
        columns["stage"] = pandas.Categorical.from_codes(codes, STATE_NAMES)
    columns |= {
        f"feature_{name}": _floats(cells) for name, cells in feature_columns(epochs).items()
    }
    if zone is None and len(set(offsets)) > 1:
        columns[_OFFSETS] = offsets  # an index has one zone, and the file names none
    return pandas.DataFrame(
        columns, _times(recording.time, zone or _fixed_zone(offsets[0]), "time")
    )


def report(
    recording: Any,
    *,
    timezone: str | None = None,
    diary: File | None = None,
    scorer: str | None = None,
    rest_scorer: str | None = None,
    night_method: NightMethod = "rest",
    use_markers: bool = True,
    date_order: DateOrder | None = None,
) -> Report:
    """The nights, rhythms and alerts of `sleepward report`, and measures of the whole recording.

    `recording` is a file, a DataFrame as `read` gives it, or a Series of counts by time. Local
    time is `timezone`, or else the recording's own. `date_order` is that of the files' dates.
    """
    if night_method not in get_args(NightMethod):
        raise InputError(f"night_method must be one of {get_args(NightMethod)}")
    zone, options = _zone(timezone), _file_options({"date_order": date_order})
    if isinstance(recording, str | PathLike):
        recording = read(recording, timezone=timezone, date_order=date_order)
    frame = _checked_frame(recording, zone)
    epochs = _recording_of(frame)
    shown = frame.index.tz
    is_named = isinstance(shown, ZoneInfo) and _OFFSETS not in frame
    zone = shown if is_named else zone_of_offsets(epochs)
    scored = score_recording(epochs, Scoring(scorer, rest_scorer))
    entries = read_diary(Path(diary), zone, options) if diary is not None else []
    policy = Policy(night_method=night_method, use_markers=use_markers)
    found = make_report(scored.scored_epochs(), zone, policy, entries)

    nights = _table(Night, found.nights, shown).drop(columns=["final", "usual"])
    nights["naps"] = [len(night.naps) for night in found.nights]
    naps = _table(Nap, [nap for night in found.nights for nap in night.naps], shown)
    naps.index = nights.index.repeat(nights["naps"].astype(int))
    summary = average_nights(found.nights, zone).as_stored() | _whole_rhythm(scored, zone)
    return Report(
        nights=nights,
        naps=naps,
        rhythms=_table(Rhythm, found.rhythms, shown),
        alerts=_table(ReportedAlert, found.alerts, shown),
        states=_states(scored, shown),
        summary=_pandas().Series(summary, dtype=float),
    )


def _whole_rhythm(scored: ScoredRecording, zone: tzinfo) -> dict[str, Any]:
    """The measures of a week's rhythm, taken over every minute of the recording."""
    first, last = scored.epochs[0], scored.epochs[-1]
    start, end = first.time // 60 * 60, -(-(last.time + last.seconds) // 60) * 60
    days, unknown = (end - start) / 86_400, Rhythm("")
    minutes = scored.scored_epochs().minutes(start, end)
    measures = (measure_rhythm(date.min, minutes, zone) if days > 1 else unknown).as_stored()
    del measures["date"]
    if days <= 1:
        measures = dict.fromkeys(measures)
    return {"days": round(days, 2), **measures}


def _table(kind: type[Record], records: Sequence[Record], zone: tzinfo) -> Any:
    """A column for each field. Unknown numbers are NaN, and a `date` is the index."""
    pandas, columns = _pandas(), {}
    plain = [record.as_json(zone) for record in records]
    for field in fields(kind):
        values, annotation = [getattr(record, field.name) for record in records], field.type
        if field.name in kind.time_fields:
            columns[field.name] = _times(_floats(values), zone)
        elif {int, float} & {annotation, *get_args(annotation)}:
            columns[field.name] = _floats(values)
        elif bool in (annotation, *get_args(annotation)):
            columns[field.name] = pandas.array(values, bool if annotation is bool else "boolean")
        else:  # text, or records within the record
            columns[field.name] = pandas.Series([row[field.name] for row in plain], dtype=object)
    table = pandas.DataFrame(columns)
    if "date" in table:
        table.index = pandas.DatetimeIndex(table.pop("date"), name="date")
    return table


def _states(scored: ScoredRecording, zone: tzinfo) -> Any:
    pandas, names = _pandas(), STATE_NAMES[: len(State)]
    columns = {
        "sleep": pandas.Categorical.from_codes(scored.final[0], names),
        "rest": pandas.Categorical.from_codes(scored.final[1], ("up", "rest", *names[2:])),
    }
    return pandas.DataFrame(columns, _times([epoch.time for epoch in scored.epochs], zone, "time"))


def _checked_frame(recording: Any, zone: ZoneInfo | None) -> Any:
    """As a DataFrame whose index is in `zone`, if that is given."""
    pandas = _pandas()
    frame = recording.to_frame("count") if isinstance(recording, pandas.Series) else recording
    if not isinstance(frame, pandas.DataFrame) or "count" not in frame:
        raise InputError("give a file, a Series of counts, or a DataFrame with the column `count`")
    if not isinstance(frame.index, pandas.DatetimeIndex) or frame.index.hasnans or frame.empty:
        raise InputError("the recording needs at least one row, and a DatetimeIndex without NaT")
    if frame.index.tz is None and zone is None:
        raise InputError("the index has no time zone; give one, as in timezone='Europe/Berlin'")
    if zone is None:
        return frame
    frame = frame.drop(columns=_OFFSETS, errors="ignore")
    if frame.index.tz is not None:
        return frame.tz_convert(zone)
    try:
        return frame.tz_localize(zone, ambiguous="infer")
    except Exception as error:  # pandas 2 raises pytz's errors, and pandas 3 a ValueError
        raise InputError(f"the index does not follow {zone.key}'s clock: {error}") from None


def _recording_of(frame: Any) -> Recording:
    """With the rules of a file for order, repeats and gaps."""

    def column(name: str) -> Any:
        try:
            return frame[name].astype("Float64").to_numpy(np.float64, na_value=np.nan)
        except (TypeError, ValueError):
            raise InputError(f"the column `{name}` must hold numbers") from None

    readings = Readings({name: column(name) for name in PLAIN_READINGS if name in frame})
    if (wrong := (readings.values["count"] < 0) | (readings.values["count"] > MAX_COUNT)).any():
        raise InputError(f"counts must be from 0 to {MAX_COUNT:g}; see {frame.index[wrong][0]}")
    features = [name for name in frame if str(name).startswith("feature_")]
    readings.features = {name.removeprefix("feature_"): column(name) for name in features}
    index = frame.index.as_unit("s")
    offsets = (index.tz_localize(None).asi8 - index.asi8).astype(np.float64)
    if _OFFSETS in frame:
        offsets = np.where(np.isnan(column(_OFFSETS)), offsets, column(_OFFSETS))
    readings.stamps = Timestamps(index.asi8 + offsets.astype(np.int64), offsets)
    try:
        return make_recording(readings, None, NO_OPTIONS, for_scoring=True)
    except InputError as error:
        raise InputError(f"the recording {error}") from None


def _file_options(options: dict[str, Any]) -> FileOptions:
    known = [field.name for field in fields(FileOptions)]
    for name, value in options.items():
        if name not in known:
            raise TypeError(f"{name!r} is not one of the options {', '.join(known)}")
        if name in _CHOICES and value not in (None, *get_args(_CHOICES[name])):
            raise InputError(f"{name} must be one of {get_args(_CHOICES[name])}, not {value!r}")
    as_text: dict[str, Any] = {
        name: str(options[name]) for name in ("start", "wearer") if options.get(name) is not None
    }
    return FileOptions(**(options | as_text))


def _zone(name: str | None) -> ZoneInfo | None:
    try:
        return None if name is None else ZoneInfo(str(name))
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"{name!r} is not a time zone such as 'Europe/Berlin'") from None


def _fixed_zone(offset: int) -> tzinfo:
    return timezone(timedelta(seconds=offset)) if offset else UTC


def _times(seconds: Any, zone: tzinfo, name: str | None = None) -> Any:
    return _pandas().to_datetime(seconds, unit="s", utc=True).tz_convert(zone).rename(name)


def _floats(values: Sequence[float | None]) -> Any:
    return np.array(values, np.float64)


def _pandas() -> Any:
    try:
        return import_module("pandas")
    except ImportError:
        raise ImportError("sleepward.read and sleepward.report need: pip install pandas") from None
