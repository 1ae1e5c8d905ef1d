"""What a Monitor remembers between calls. All of it is bounded, and all of it is plain values."""

from typing import NamedTuple

import msgpack
from pydantic import BaseModel, ValidationError

from stream_scoring.errors import InputError

_VERSION = 1


class DaySummary(NamedTuple):
    """A valid night and the day before it. Times are absolute, so the zone may change later."""

    day: int  # the date's ordinal
    bed_time: int
    get_up_time: int
    total_sleep_minutes: int
    waso_minutes: int
    up_minutes: int
    efficiency_percent: float
    nap_minutes: int | None
    daytime_counts: float | None
    night_activity: float | None
    unchanging_minutes: int
    disrupted: bool = False


class Condition(BaseModel):
    """An open rhythm finding. `covers` are the rules that fired as part of the same disruption."""

    kind: str
    covers: list[str]
    first_day: int
    disrupted_days: int = 0
    calm_days: int = 0


class NightState(BaseModel):
    day: int  # the ordinal of the date whose night is not final yet
    search_from: int
    decide_at: int
    provisional_at: int | None  # None once the provisional night has been emitted


class BaselineState(BaseModel):
    days: list[DaySummary] = []
    conditions: list[Condition] = []
    activity_trend: list[float] = []
    declined_from: float | None = None
    declined_days: int = 0


class WearState(BaseModel):
    seen_through: int
    unworn_minutes: dict[str, int] = {}  # in the present spell, by kind of finding
    open_kind: str | None = None


class LiveState(BaseModel):
    check_at: dict[str, int] = {}
    open_kinds: list[str] = []


class MonitorState(BaseModel):
    night: NightState
    rhythm_day: int
    wear: WearState
    habits: BaselineState = BaselineState()
    live: LiveState = LiveState()


def dump_state(state: MonitorState | None) -> bytes:
    return msgpack.packb([_VERSION, state and state.model_dump()])


def load_state(checkpoint: bytes) -> MonitorState | None:
    try:
        version, state = msgpack.unpackb(checkpoint)
        if version == _VERSION:
            return None if state is None else MonitorState.model_validate(state)
    except (ValueError, TypeError, ValidationError) as error:
        raise InputError("the checkpoint of nights and alerts is damaged") from error
    raise InputError(
        f"the checkpoint of nights and alerts has version {version}; this program reads {_VERSION}"
    )
