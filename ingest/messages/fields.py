"""What every kind of message shares: topics and ids, times, JSON decoding and its errors."""

import codecs
import re
from datetime import datetime
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, BeforeValidator, Field, ValidationError, WithJsonSchema

from stream_scoring.epochs import EPOCH_LENGTHS
from stream_scoring.errors import InputError

ID_PATTERN = r"[A-Za-z0-9_-]{1,64}"
ID_RULE = "1 to 64 letters, digits, hyphens or underscores"
SUBSCRIPTIONS = ("sleepward/+/+/epochs", "sleepward/+/+/raw")
MAX_PAYLOAD_BYTES = 2**20
EARLIEST_TIME = 946_684_800  # 2000-01-01: an earlier clock was never set
MAX_SECONDS_AHEAD = 600

_TOPIC = re.compile(rf"sleepward/({ID_PATTERN})/({ID_PATTERN})/(?:epochs|raw)")
Model = TypeVar("Model", bound=BaseModel)


def unix_seconds(value: object) -> object:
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


Start = Annotated[
    float,
    BeforeValidator(unix_seconds),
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
Battery = Annotated[float | None, Field(ge=0, le=100, description="Percent")]


class ClockError(InputError):
    def __init__(self, reason: str, time: float) -> None:
        super().__init__(reason)
        self.time = time  # as the message gave it


class FutureError(ClockError):
    """Either the device's clock is wrong, or ours."""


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
        raise ClockError("start: is before the year 2000; the device's clock is not set", first)
    if last > now + MAX_SECONDS_AHEAD:
        raise FutureError(
            f"start: puts an epoch more than {MAX_SECONDS_AHEAD // 60} min in the future; "
            "check the device's clock, and that Unix time is in seconds",
            last,
        )


def _reason(error: ValidationError) -> str:
    problem = error.errors(include_input=False, include_url=False)[0]
    if problem["type"] == "json_invalid":
        return f"not JSON in UTF-8: {problem['ctx']['error']}"
    where = "".join(f"[{part}]" if isinstance(part, int) else part for part in problem["loc"])
    return f"{where or 'message'}: {problem['msg'].removeprefix('Value error, ')}"


def topics_of(site: str, device: str) -> list[str]:
    return [f"sleepward/{site}/{device}/{kind}" for kind in ("epochs", "raw")]


def epochs_topic(site: str, device: str, kind: str = "epochs") -> str:
    return f"sleepward/{checked_id(site, 'site')}/{checked_id(device, 'device')}/{kind}"


def unattributed_prefix(site: str) -> str:
    """Begins the topic of a foreign dead letter whose device is unknown."""
    return f"unattributed/{site}"


def checked_id(value: str, what: str) -> str:
    if not re.fullmatch(ID_PATTERN, value):
        raise InputError(f"a {what} id is {ID_RULE}")
    return value


def json_schema(model: type[BaseModel]) -> dict[str, Any]:
    dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    return dialect | model.model_json_schema()
