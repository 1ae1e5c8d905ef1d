"""How a source's messages are read. docs/devices/sources.md describes each field."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, ConfigDict, Field, SecretStr, model_validator

from ingest.messages.epochs import Totals
from ingest.messages.fields import EpochSeconds, checked_id
from ingest.sources.presets import PRESETS
from ingest.sources.topics import checked_filter

OPTIONAL_READINGS = ("off_wrist", "marker", "heart_rate", "light", "temperature")


def _checked_path(path: str) -> str:
    from ingest.sources.records import check_path  # JMESPath loads only if there is a source

    check_path(path)
    return path


def _checked_site(site: str) -> str:
    return checked_id(site, "site")


FieldPath = Annotated[str, AfterValidator(_checked_path)]


class Format(Totals):
    model_config = ConfigDict(extra="forbid", strict=False)

    preset: str | None = None
    site: Annotated[str, AfterValidator(_checked_site)]
    topic: Annotated[str, AfterValidator(checked_filter)]
    qos: int = Field(1, ge=0, le=1)

    envelope: Literal["json", "senml"] = "json"
    records: FieldPath | None = None
    only: FieldPath | None = None
    device: FieldPath
    time: FieldPath
    time_unit: Literal["s", "ms", "us", "ns"] = "s"

    count: FieldPath | None = None
    epoch_seconds: EpochSeconds = 60
    stamp: Literal["start", "end"] = "start"
    align: bool = False
    off_wrist: FieldPath | None = None
    marker: FieldPath | None = None
    heart_rate: FieldPath | None = None
    light: FieldPath | None = None
    temperature: FieldPath | None = None
    battery: FieldPath | None = None

    cumulative: bool = False

    decoder: str | None = None
    key: SecretStr | None = None
    advertisement: FieldPath | None = None
    manufacturer_data: FieldPath | None = None
    service_uuid: FieldPath | None = None
    service_data: FieldPath | None = None

    @model_validator(mode="before")
    @classmethod
    def _fill_from_preset(cls, given: Any) -> Any:
        if not isinstance(given, dict) or (preset := given.get("preset")) is None:
            return given
        if not isinstance(preset, str) or preset not in PRESETS:
            raise ValueError(f"preset must be one of {', '.join(PRESETS)}")
        return PRESETS[preset] | given

    @model_validator(mode="after")
    def _fields_agree(self) -> Self:
        has_bytes = bool(self.advertisement or self.manufacturer_data or self.service_data)
        if has_bytes != bool(self.decoder):
            raise ValueError("a Bluetooth gateway's preset and a decoder need each other")
        if bool(self.count) == has_bytes:
            raise ValueError("give either count, or a decoder for advertisements")
        if self.qos and "_received" in self.time:
            raise ValueError("_received needs qos = 0, since a queued message arrives late")
        if (self.wraps_at or self.max_count) and not self.cumulative:
            raise ValueError("wraps_at and max_count need cumulative = true")
        if self.cumulative and self.stamp == "start" and "stamp" in self.model_fields_set:
            raise ValueError("a cumulative count is read at its epoch's end, so leave out stamp")
        return self
