"""The MQTT message that a wearable publishes, and its checks."""

import codecs
import re
from collections.abc import Sequence
from datetime import datetime
from itertools import repeat
from operator import attrgetter
from typing import Annotated, Any, NamedTuple, Self, TypeVar

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    WithJsonSchema,
    model_validator,
)

from stream_scoring.epochs import (
    EPOCH_LENGTHS,
    FEATURE_NAME,
    MAX_COUNT,
    MAX_FEATURES,
    PLAIN_READINGS,
    Epoch,
    feature_columns,
    features_by_epoch,
)
from stream_scoring.errors import InputError

ID_PATTERN = r"[A-Za-z0-9_-]{1,64}"
ID_RULE = "1 to 64 letters, digits, hyphens or underscores"
SUBSCRIPTIONS = ("sleepward/+/+/epochs", "sleepward/+/+/raw")
MAX_PAYLOAD_BYTES = 2**20
MAX_EPOCHS = 10_080
MAX_INTERVAL_MS = 65_535
MAX_INTERVALS_PER_EPOCH = 600
MAX_INTERVALS = 40_000  # a night of beats
EARLIEST_TIME = 946_684_800  # 2000-01-01: an earlier clock was never set
MAX_SECONDS_AHEAD = 600

_TOPIC = re.compile(rf"sleepward/({ID_PATTERN})/({ID_PATTERN})/(?:epochs|raw)")
Model = TypeVar("Model", bound=BaseModel)


def _unix_seconds(value: object) -> object:
    if not isinstance(value, str):
        return value
    try:
        moment = datetime.fromisoformat(value.upper())
    except ValueError:
        raise ValueError("must be an ISO 8601 time, or Unix seconds as a number") from None
    if moment.tzinfo is None:
        raise ValueError("has no UTC offset; end it with Z or one such as +01:00")
    return moment.timestamp()


def _epoch_length(value: object) -> object:
    if type(value) is int and value in EPOCH_LENGTHS:
        return value
    if isinstance(value, str):
        raise ValueError("must be a number, not text")
    if isinstance(value, bool) or value not in EPOCH_LENGTHS:
        raise ValueError("must divide 60, or be 120")
    return EPOCH_LENGTHS[EPOCH_LENGTHS.index(value)]


def _flag(value: object) -> object:
    return bool(value) if value in (0, 1) else value


Start = Annotated[
    float,
    BeforeValidator(_unix_seconds),
    WithJsonSchema(
        {
            "anyOf": [
                {"type": "string", "format": "date-time"},
                {"type": "number", "minimum": EARLIEST_TIME},
            ]
        }
    ),
]
EpochSeconds = Annotated[
    int, BeforeValidator(_epoch_length), WithJsonSchema({"enum": list(EPOCH_LENGTHS)})
]
Reading = Annotated[float, Field(ge=0, le=MAX_COUNT)] | None
Flag = Annotated[
    bool | None, BeforeValidator(_flag), WithJsonSchema({"enum": [True, False, 1, 0, None]})
]
_LIST = Field(min_length=1, max_length=MAX_EPOCHS, fail_fast=True)
Readings = Annotated[list[Reading], _LIST]
Flags = Annotated[list[Flag], _LIST]
Features = Annotated[
    dict[
        Annotated[str, Field(pattern=rf"^{FEATURE_NAME}$")],
        Annotated[list[Annotated[float, Field(ge=-MAX_COUNT, le=MAX_COUNT)] | None], _LIST],
    ],
    Field(max_length=MAX_FEATURES),
]
Intervals = Annotated[
    list[Annotated[float, Field(ge=0, le=MAX_INTERVAL_MS)]],
    Field(max_length=MAX_INTERVALS_PER_EPOCH, fail_fast=True),
]
Battery = Annotated[float | None, Field(ge=0, le=100, description="Percent")]


class Piece(NamedTuple):
    """One of the equal parts of a long message, counted from 0."""

    number: int
    of: int


WHOLE = Piece(0, 1)


class FutureError(InputError):
    """Either the device's clock is wrong, or ours."""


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
    features: Features | None = Field(None, description="Derived from raw signals, by name")
    battery: Battery = None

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

    def epochs(self, piece: Piece = WHOLE) -> list[Epoch]:
        start, seconds, size = round(self.start), self.epoch_seconds, len(self.counts)
        if size == piece.of == 1 and self.model_fields_set <= _REQUIRED_OR_SINGLE:
            return [Epoch(start, seconds, self.counts[0])]  # the usual message, at a third the cost
        times = range(start, start + size * seconds, seconds)
        optional = [values or _NOTHING for values in _optional_lists(self)]
        features = features_by_epoch(self.features) if self.features else _NOTHING
        epochs = list(map(Epoch, times, repeat(seconds), self.counts, *optional, features))
        part = slice(size * piece.number // piece.of, size * (piece.number + 1) // piece.of)
        if self.rr_intervals:
            from stream_scoring.staging.variability import with_intervals  # needs numpy

            intervals = (each or () for each in self.rr_intervals[part])
            return list(map(with_intervals, epochs[part], intervals))
        return epochs[part]


_OPTIONAL_LISTS = PLAIN_READINGS[1:]
_optional_lists = attrgetter(*_OPTIONAL_LISTS)
_REQUIRED_OR_SINGLE = {"start", "epoch_seconds", "counts", "battery"}
_NOTHING = repeat(None)


class Report(NamedTuple):
    """A message that passed every check."""

    site: str
    device: str
    epochs: list[Epoch]
    battery: float | None


def parse_message(topic: str, payload: bytes, now: float, piece: Piece = WHOLE) -> Report:
    """Raises InputError with the reason, which never quotes a value."""
    site, device = ids_of(topic)
    message = decode(EpochsMessage, payload)
    last = message.start + (len(message.counts) - 1) * message.epoch_seconds
    check_clock(message.start, last, now)
    return Report(site, device, message.epochs(piece), message.battery)


def ids_of(topic: str) -> tuple[str, str]:
    ids = _TOPIC.fullmatch(topic)
    if ids is None:
        raise InputError(f"bad id: a site or device id is {ID_RULE}")
    return ids[1], ids[2]


def decode(model: type[Model], payload: bytes) -> Model:
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise InputError(f"too large: the limit is {MAX_PAYLOAD_BYTES} bytes")
    try:
        # Firmware in C often sends a string's closing zero byte too.
        return model.model_validate_json(payload.removeprefix(codecs.BOM_UTF8).rstrip(b"\0"))
    except ValidationError as error:
        raise InputError(_reason(error)) from None


def check_clock(first: float, last: float, now: float) -> None:
    """`first` and `last` are the starts of two epochs."""
    if first < EARLIEST_TIME:
        raise InputError("start: is before the year 2000; the device's clock is not set")
    if last > now + MAX_SECONDS_AHEAD:
        raise FutureError(
            f"start: puts an epoch more than {MAX_SECONDS_AHEAD // 60} min in the future; "
            "check the device's clock, and that Unix time is in seconds"
        )


def _reason(error: ValidationError) -> str:
    problem = error.errors(include_input=False, include_url=False)[0]
    if problem["type"] == "json_invalid":
        return f"not JSON in UTF-8: {problem['ctx']['error']}"
    where = "".join(f"[{part}]" if isinstance(part, int) else part for part in problem["loc"])
    return f"{where or 'message'}: {problem['msg'].removeprefix('Value error, ')}"


def epochs_topic(site: str, device: str, kind: str = "epochs") -> str:
    return f"sleepward/{checked_id(site, 'site')}/{checked_id(device, 'device')}/{kind}"


def checked_id(value: str, what: str) -> str:
    if not re.fullmatch(ID_PATTERN, value):
        raise InputError(f"a {what} id is {ID_RULE}")
    return value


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


def json_schema(model: type[BaseModel] = EpochsMessage) -> dict[str, Any]:
    dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    return dialect | model.model_json_schema()
