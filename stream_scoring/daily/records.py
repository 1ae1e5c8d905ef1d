"""What a Monitor emits. Times are Unix seconds, dates are ISO strings, and unknown is None.

A name ending in `_clock_minutes` is a time of day, in minutes after local midnight.
"""

from dataclasses import asdict, dataclass, fields
from datetime import datetime, tzinfo
from typing import Any, ClassVar, Literal, NamedTuple, Self

Category = Literal["rhythm", "live", "device"]
Severity = Literal["notice", "warning", "urgent"]
SEVERITIES: tuple[Severity, ...] = ("notice", "warning", "urgent")
TimeSource = Literal["estimate", "marker", "diary"]


class DiaryEntry(NamedTuple):
    """One night as the resident or the staff wrote it down."""

    bed_time: int
    get_up_time: int


@dataclass(frozen=True)
class Record:
    time_fields: ClassVar[tuple[str, ...]] = ()

    def as_json(self, zone: tzinfo) -> dict[str, Any]:
        """The fields by name, with times in ISO 8601 at the zone's offset."""

        def plain(name: str, value: Any) -> Any:
            if isinstance(value, Record):
                return value.as_json(zone)
            if isinstance(value, tuple):
                return [plain(name, item) for item in value]
            if name in self.time_fields and value is not None:
                return datetime.fromtimestamp(value, zone).isoformat()
            return value

        return {field.name: plain(field.name, getattr(self, field.name)) for field in fields(self)}

    def as_stored(self) -> dict[str, Any]:
        """The fields as plain values that survive JSON or msgpack, for `from_stored`."""
        return asdict(self)

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> Self:
        return cls(**stored)


@dataclass(frozen=True)
class Nap(Record):
    """A rest outside the night, with the minutes of it that were scored as sleep."""

    time_fields = ("start", "end")

    start: int
    end: int
    sleep_minutes: int


@dataclass(frozen=True)
class Usual(Record):
    """Medians of the resident's baseline, which holds `days` valid days before the night.

    For someone without a main night, the two times are those of their quietest hours.
    """

    days: int
    bed_clock_minutes: int
    get_up_clock_minutes: int
    total_sleep_minutes: int
    waso_minutes: int
    up_minutes: int
    efficiency_percent: float
    nap_minutes: int | None
    daily_sleep_minutes: int | None = None


@dataclass(frozen=True)
class Night(Record):
    """The main rest that follows the evening of `date`, and the naps of the day before it.

    The measures follow González 2014, section 1.3; see docs/research/nights-and-rhythms.md.
    An invalid night keeps whatever could be measured, but belongs in no average. A valid night
    without a bed time held no rest, or lay within one that went on all day.
    """

    time_fields = ("bed_time", "get_up_time", "sleep_onset", "sleep_offset", "mid_sleep")

    date: str
    final: bool
    valid: bool
    invalid_reason: str | None = None
    bed_time: int | None = None
    get_up_time: int | None = None
    bed_time_source: TimeSource | None = None  # "estimate" makes the latency an estimate too
    get_up_time_source: TimeSource | None = None
    sleep_onset: int | None = None
    sleep_offset: int | None = None
    mid_sleep: int | None = None
    latency_minutes: int | None = None
    time_in_bed_minutes: int | None = None
    total_sleep_minutes: int | None = None
    waso_minutes: int | None = None
    efficiency_percent: float | None = None
    awakenings: int | None = None
    fragmentation_percent: float | None = None
    up_minutes: int | None = None  # not resting, between sleep onset and offset
    coverage_percent: float = 0.0
    naps: tuple[Nap, ...] = ()
    nap_minutes: int | None = None
    sleep_24h_minutes: int | None = None
    usual: Usual | None = None
    # In the 24 h to 08:00. They describe a resident better than the above unless `main_night`.
    daily_sleep_minutes: int | None = None
    daily_rest_minutes: int | None = None
    daily_rest_bouts: int | None = None
    main_night: bool = True

    def headline_sleep(self) -> tuple[int, int | None, bool]:
        """The sleep that fits this resident, the usual, and whether these are of 24 h."""
        usual = self.usual
        if self.main_night or self.daily_sleep_minutes is None:
            return (
                self.total_sleep_minutes or 0,
                usual.total_sleep_minutes if usual else None,
                False,
            )
        return self.daily_sleep_minutes, usual.daily_sleep_minutes if usual else None, True

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> Self:
        nested: dict[str, Any] = {
            "naps": tuple(Nap(**nap) for nap in stored["naps"]),
            "usual": stored["usual"] and Usual(**stored["usual"]),
        }
        return cls(**(stored | nested))


@dataclass(frozen=True)
class Rhythm(Record):
    """The rest-activity rhythm of the seven local days that end with `date`.

    Each coverage is the share of those seven days' minutes, hours or pairs that could be used.
    """

    date: str
    coverage_percent: float = 0.0  # minutes: L5, M10, relative amplitude, cosinor
    hourly_coverage_percent: float = 0.0  # hours: stability, variability, dominant period
    sri_coverage_percent: float = 0.0  # pairs of minutes 24 h apart
    interdaily_stability: float | None = None
    intradaily_variability: float | None = None
    l5_counts: float | None = None
    l5_onset_clock_minutes: int | None = None
    m10_counts: float | None = None
    m10_onset_clock_minutes: int | None = None
    relative_amplitude: float | None = None
    sleep_regularity_index: float | None = None
    mesor_counts: float | None = None
    amplitude_counts: float | None = None
    acrophase_clock_minutes: int | None = None
    dominant_period_hours: float | None = None


@dataclass(frozen=True)
class Finding(Record):
    """A condition began. No other Finding of its kind follows until it is Cleared."""

    time_fields: ClassVar[tuple[str, ...]] = ("raised_at",)

    kind: str
    category: Category
    raised_at: int
    message: str
    severity: Severity = "warning"
    provisional: bool = False  # from provisional states: it is yet to be confirmed or withdrawn


@dataclass(frozen=True)
class AlertUpdate(Record):
    """One time that staff were told that an alert had got worse."""

    time_fields = ("at",)

    at: int
    message: str
    severity: Severity


@dataclass(frozen=True)
class Worsened:
    """The condition of an earlier Finding has got clearly worse."""

    kind: str
    update: AlertUpdate


@dataclass(frozen=True)
class Confirmed:
    """The final states bear out a provisional Finding. `message` has their figures, if any."""

    kind: str
    at: int
    message: str | None


@dataclass(frozen=True)
class Cleared(Record):
    """The condition of an earlier Finding ended, or became part of the baseline."""

    time_fields = ("at",)

    kind: str
    at: int
    withdrawn: bool = False  # it was provisional, and the final states do not bear it out


Event = Night | Rhythm | Finding | Worsened | Confirmed | Cleared
