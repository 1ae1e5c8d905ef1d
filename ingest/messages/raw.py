"""The MQTT message of a wearable that has no counts, only three-axis samples."""

from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, model_validator

from ingest.messages.fields import Battery, EpochSeconds, Start, check_clock
from stream_scoring.raw.samples import (
    DECIMALS,
    DEFAULT_EPOCH_SECONDS,
    MAX_DEGREES_PER_SECOND,
    MAX_G,
    MAX_RATE_HZ,
    MIN_RATE_HZ,
    Samples,
)

MAX_SAMPLES = 30_000
AXES = ("x", "y", "z", "gx", "gy", "gz")

_LIST = Field(min_length=1, max_length=MAX_SAMPLES, fail_fast=True)
Acceleration = Annotated[list[Annotated[float, Field(ge=-MAX_G, le=MAX_G)] | None], _LIST]
_TURN = Field(ge=-MAX_DEGREES_PER_SECOND, le=MAX_DEGREES_PER_SECOND)
Turning = Annotated[list[Annotated[float, _TURN] | None], _LIST]


class RawMessage(BaseModel):
    """Evenly spaced samples from one device. Every list is as long as `x`."""

    model_config = ConfigDict(strict=True, allow_inf_nan=False, frozen=True)

    start: Start = Field(description="The first sample's time: ISO 8601, or Unix seconds")
    sample_rate_hz: float = Field(ge=MIN_RATE_HZ, le=MAX_RATE_HZ)
    x: Acceleration = Field(description="In g, with gravity; null where nothing was recorded")
    y: Acceleration
    z: Acceleration
    gx: Turning | None = Field(None, description="The gyroscope, in degrees a second")
    gy: Turning | None = None
    gz: Turning | None = None
    epoch_seconds: EpochSeconds = Field(DEFAULT_EPOCH_SECONDS, description="The epochs to make")
    battery: Battery = None

    @model_validator(mode="after")
    def _lists_match(self) -> Self:
        if len(self.axes) not in (3, 6):
            raise ValueError("give all of gx, gy and gz, or none")
        if len(set(map(len, self.axes))) > 1:
            raise ValueError("the axes have different numbers of samples")
        return self

    @property
    def axes(self) -> list[list[float | None]]:
        return [values for name in AXES if (values := getattr(self, name)) is not None]

    def check_times(self, now: float) -> None:
        check_clock(self.start, self.start + len(self.x) / self.sample_rate_hz, now)

    def samples(self) -> Samples:
        return Samples(self.start, self.sample_rate_hz, np.array(self.axes, np.float64).T)


class DeviceSamples(NamedTuple):
    site: str
    device: str
    samples: Samples
    epoch_seconds: int
    battery: float | None


def is_raw(topic: str) -> bool:
    return topic.endswith("/raw")


def raw_body(samples: Samples, epoch_seconds: int) -> dict[str, Any]:
    """The message, ready for JSON."""
    cells = samples.values.round(DECIMALS).astype(object)
    cells[np.isnan(samples.values)] = None
    head = {"start": samples.start, "sample_rate_hz": samples.rate_hz}
    return head | {
        "epoch_seconds": epoch_seconds,
        **dict(zip(AXES, cells.T.tolist(), strict=False)),
    }
