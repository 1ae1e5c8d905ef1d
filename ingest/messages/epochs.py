"""The message of a wearable that publishes activity counts."""

from collections.abc import Sequence
from itertools import repeat
from operator import attrgetter
from typing import Annotated, Any, NamedTuple, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    WithJsonSchema,
    model_validator,
)

from ingest.messages.fields import Battery, EpochSeconds, Start, check_clock
from stream_scoring.epochs import (
    FEATURE_NAME,
    MAX_COUNT,
    MAX_FEATURES,
    PLAIN_READINGS,
    Epoch,
    feature_columns,
    features_by_epoch,
    tuples_of,
)

MAX_EPOCHS = 10_080
MAX_INTERVAL_MS = 65_535
MAX_INTERVALS_PER_EPOCH = 600
MAX_INTERVALS = 40_000  # a night of beats


def _flag(value: object) -> object:
    return bool(value) if value in (0, 1) else value


def _list_or_none(value: object) -> object:
    # Gateways send their own temperature as one number, which must not cost the counts.
    return value if isinstance(value, list) else None


Reading = Annotated[float, Field(ge=0, le=MAX_COUNT)] | None
Flag = Annotated[
    bool | None, BeforeValidator(_flag), WithJsonSchema({"enum": [True, False, 1, 0, None]})
]
_LIST = Field(min_length=1, max_length=MAX_EPOCHS, fail_fast=True)
Readings = Annotated[list[Reading], _LIST]
Flags = Annotated[list[Flag], _LIST]
Signed = Annotated[list[Annotated[float, Field(ge=-MAX_COUNT, le=MAX_COUNT)] | None], _LIST]
Features = Annotated[
    dict[
        Annotated[str, Field(pattern=rf"^{FEATURE_NAME}$")],
        Signed,
    ],
    Field(max_length=MAX_FEATURES),
]
Intervals = Annotated[
    list[Annotated[float, Field(ge=0, le=MAX_INTERVAL_MS)]],
    Field(max_length=MAX_INTERVALS_PER_EPOCH, fail_fast=True),
]


class Part(NamedTuple):
    """One of the equal parts of a long message, counted from 0."""

    number: int
    of: int


WHOLE = Part(0, 1)


class Totals(BaseModel):
    """How a cumulative counter behaves."""

    model_config = ConfigDict(strict=True, allow_inf_nan=False, frozen=True)

    wraps_at: float | None = Field(None, gt=0, description="256 if 0 follows 255")
    max_count: float | None = Field(None, gt=0, description="A larger step is taken for a reset")

    @model_validator(mode="after")
    def _tells_wraps_from_resets(self) -> Self:
        if self.wraps_at and not (self.max_count and self.max_count < self.wraps_at):
            raise ValueError("wraps_at needs a smaller max_count, to tell a wrap from a reset")
        return self


class EpochsMessage(BaseModel):
    """Consecutive epochs from one device. Every list is as long as `counts`."""

    model_config = ConfigDict(strict=True, allow_inf_nan=False, frozen=True)

    start: Start = Field(description="When the first epoch began: ISO 8601, or Unix seconds")
    epoch_seconds: EpochSeconds = Field(description="The length of each epoch")
    counts: Readings = Field(description="Activity counts; null where nothing was recorded")
    off_wrist: Flags | None = Field(None, description="The device's own wear sensor")
    marker: Flags | None = Field(None, description="The event button was pressed")
    heart_rate: Readings | None = Field(None, description="Beats per minute")
    rr_intervals: Annotated[list[Intervals | None], _LIST] | None = Field(
        None, description="For each epoch, the times between the beats that end in it, in ms"
    )
    light: Readings | None = Field(None, description="Lux")
    temperature: Annotated[Signed | None, BeforeValidator(_list_or_none)] = Field(
        None, description="Of the skin, in °C"
    )
    features: Features | None = Field(None, description="Derived from raw signals, by name")
    battery: Battery = None
    counts_are_totals: Totals | None = Field(
        None, description="`counts` holds a cumulative counter's reading at each epoch's end"
    )

    @model_validator(mode="after")
    def _lists_fit(self) -> Self:
        if self.model_fields_set <= _REQUIRED_OR_SINGLE:
            return self
        lists = [(name, getattr(self, name)) for name in (*_OPTIONAL_LISTS, "rr_intervals")]
        for name, values in (*lists, *(self.features or {}).items()):
            if values is not None and len(values) != len(self.counts):
                raise ValueError(f"{name} has {len(values)} values, counts {len(self.counts)}")
        intervals = [value for values in self.rr_intervals or () for value in values or ()]
        if len(intervals) > MAX_INTERVALS:
            raise ValueError(f"rr_intervals holds more than {MAX_INTERVALS:,} intervals")
        if 0 < max(intervals, default=0) < 10:
            raise ValueError("rr_intervals must be in milliseconds, not seconds")
        return self

    def check_times(self, now: float) -> None:
        check_clock(self.start, self.start + (len(self.counts) - 1) * self.epoch_seconds, now)

    def start_of(self, part: Part) -> int:
        return round(self.start) + len(self.counts) * part.number // part.of * self.epoch_seconds

    def epochs(self, part: Part = WHOLE) -> list[Epoch]:
        start, seconds, size = round(self.start), self.epoch_seconds, len(self.counts)
        if size == part.of == 1 and self.model_fields_set <= _REQUIRED_OR_SINGLE:
            return [Epoch(start, seconds, self.counts[0])]  # the usual message, at a third the cost
        wanted = slice(size * part.number // part.of, size * (part.number + 1) // part.of)
        times = range(start, start + size * seconds, seconds)[wanted]
        readings = [each[wanted] if each else _NOTHING for each in _reading_lists(self)]
        columns = {name: values[wanted] for name, values in (self.features or {}).items()}
        features = features_by_epoch(columns) if columns else _NOTHING
        epochs = list(tuples_of(Epoch, times, repeat(seconds), *readings, features))
        if self.rr_intervals:
            from stream_scoring.staging.variability import with_intervals  # needs numpy

            intervals = (each or () for each in self.rr_intervals[wanted])
            return list(map(with_intervals, epochs, intervals))
        return epochs


_OPTIONAL_LISTS = PLAIN_READINGS[1:]
_reading_lists = attrgetter("counts", *_OPTIONAL_LISTS)
_REQUIRED_OR_SINGLE = {"start", "epoch_seconds", "counts", "battery"}
_NOTHING = repeat(None)


class DeviceEpochs(NamedTuple):
    site: str
    device: str
    epochs: list[Epoch]
    battery: float | None


def message_body(epochs: Sequence[Epoch], battery: float | None = None) -> dict[str, Any]:
    """The message for consecutive epochs of one length, ready for JSON."""
    _, _, counts, *optional, _ = zip(*epochs, strict=True)
    body: dict[str, Any] = {
        "start": epochs[0].time,
        "epoch_seconds": epochs[0].seconds,
        "counts": counts,
    }
    for name, values in zip(_OPTIONAL_LISTS, optional, strict=True):
        if any(value is not None for value in values):
            body[name] = values
    if features := feature_columns(epochs):
        body["features"] = features
    return body if battery is None else body | {"battery": battery}
