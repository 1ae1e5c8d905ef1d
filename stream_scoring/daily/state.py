"""What a Monitor remembers between calls. All of it is bounded, and all of it is plain values."""

from collections.abc import Iterable
from itertools import starmap
from typing import Annotated, Any, NamedTuple

import msgpack
import numpy as np
from pydantic import BaseModel, PlainValidator, ValidationError, model_validator

from stream_scoring.errors import InputError

_VERSION = 1


class DaySummary(NamedTuple):
    """A valid night and the day before it. Times are absolute, so the zone may change later."""

    day: int  # the date's ordinal
    bed_time: int | None  # None without a main rest that began and ended
    get_up_time: int | None
    total_sleep_minutes: int
    waso_minutes: int
    up_minutes: int
    efficiency_percent: float
    nap_minutes: int | None
    daytime_counts: float | None
    night_activity: float | None
    unchanging_minutes: int
    disrupted: bool = False
    daily_sleep_minutes: int | None = None
    hourly_activity: bytes = b""  # in percent by hour of the day; over 100 where unknown
    brisk_counts: float | None = None  # the 90th percentile of the daytime's counts


def _days(stored: Iterable[Iterable[Any]]) -> list[DaySummary]:
    """To validate every field of every day would take most of the time of a load."""
    return list(starmap(DaySummary, stored))


class Condition(BaseModel):
    """An open rhythm finding. `covers` are the rules that fired as part of the same disruption."""

    kind: str
    covers: list[str]
    first_day: int
    disrupted_days: int = 0
    calm_days: int = 0
    provisional: bool = False
    urgent: bool = False  # as staff were last told
    told_loss: float = 0.4  # `Verdict.loss` when they were; the default is a typical first alert
    recent_losses: list[float] = []


class NightState(BaseModel):
    day: int  # the ordinal of the date whose night is not final yet
    search_from: int
    decide_at: int


class MorningState(BaseModel):
    """It runs ahead of `NightState` while the finals are held back."""

    day: int
    check_at: int
    has_begun: bool = False
    announced_day: int = 0  # of the last provisional night
    first_announced_day: int = 0

    def announce(self, day: int) -> None:
        if not self.announced_day:
            self.first_announced_day = day
        self.announced_day = day

    def has_announced(self, day: int) -> bool:
        """Sure only of the first night and the last."""
        return self.first_announced_day <= day <= self.announced_day


class BaselineState(BaseModel):
    days: Annotated[list[DaySummary], PlainValidator(_days)] = []
    conditions: list[Condition] = []
    activity_trend: list[float] = []
    declined_from: float | None = None
    declined_days: int = 0
    stability_trend: list[int] = []  # each day's interdaily stability, in percent
    weak_rhythm_until: int | None = None  # the stability that ends an open `weak_rhythm`
    changed_at: int | None = None  # of a new scorer or device, until the baseline is carried over
    device_changed: bool = False
    device_noted_at: int = 0  # the last change of device that was taken into account
    scorer_changed_at: int = 0  # for a monitor that goes over the same finals again
    away_noted_at: int = 0  # the start of the last time away that was taken into account


class WearState(BaseModel):
    seen_through: int
    unworn_minutes: dict[str, int] = {}  # in the present spell, by kind of finding
    open_kind: str | None = None


class LiveState(BaseModel):
    check_at: dict[str, int] = {}
    open_kinds: list[str] = []
    quiet_until: int = 0  # no check before this time can find `active_at_night`
    quiet_terms: list[float | None] = []  # the limits under which that was worked out


class StillnessState(BaseModel):
    watched_from: int
    check_at: int
    was_worn: bool = False
    peak: float = 0  # the highest count, fading
    # The longest stillness in each two hours of the day: on earlier days, fading, and on this one.
    longest: list[int] = [0] * 12
    latest: dict[str, int] = {}
    still_from: int | None = None  # while `no_movement` is open
    tell_again_at: int = 0


class MonitorState(BaseModel):
    night: NightState
    morning: MorningState
    rhythm_day: int
    wear: WearState
    habits: BaselineState = BaselineState()
    live: LiveState = LiveState()
    stillness: StillnessState | None = None

    @model_validator(mode="before")
    @classmethod
    def _with_morning(cls, stored: dict[str, Any]) -> dict[str, Any]:
        """The first release kept only `night.provisional_at`, None once that night was emitted."""
        if "morning" in stored or "night" not in stored:
            return stored
        day, at = stored["night"]["day"], stored["night"]["provisional_at"]
        check_at = at - at % 60 if at else stored["night"]["decide_at"]
        morning = {"day": day, "check_at": check_at, "announced_day": 0 if at else day}
        return stored | {"morning": morning}


def single(value: float) -> float:
    """As a checkpoint holds it, so that a restored monitor decides exactly as a running one."""
    return float(np.float32(value))


def dump_state(state: MonitorState | None) -> bytes:
    return msgpack.packb([_VERSION, state], default=vars, use_single_float=True)


def load_state(checkpoint: bytes) -> MonitorState | None:
    try:
        version, state = msgpack.unpackb(checkpoint)
        if version == _VERSION:
            return None if state is None else MonitorState.model_validate(state)
    except (ValueError, TypeError, KeyError, ValidationError) as error:
        raise InputError("the checkpoint of nights and alerts is damaged") from error
    raise InputError(
        f"the checkpoint of nights and alerts has version {version}; this program reads {_VERSION}"
    )
