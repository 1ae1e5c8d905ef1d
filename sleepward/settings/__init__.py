"""Settings. A flag beats a SLEEPWARD_* variable, which beats sleepward.toml."""

import re
import tomllib
from datetime import time
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    SecretStr,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)
from pydantic_settings import (
    BaseSettings,
    InitSettingsSource,
    NoDecode,
    PydanticBaseSettingsSource,
    SettingsConfigDict,
    SettingsError,
)

from ingest.files.text import read_text
from ingest.messages.fields import ID_PATTERN
from ingest.sources.presets import PRESETS
from sleepward.config_file import ENV_PREFIX, config_file
from sleepward.settings.cluster import ClusterSettings
from sleepward.settings.http import HttpSettings
from sleepward.settings.influx import InfluxSettings
from sleepward.settings.mqtt import MqttSettings
from sleepward.settings.sources import SourceSettings, SourcesSettings
from sleepward.settings.values import Address, reveal
from storage.tables.subjects import plain_unit
from stream_scoring.daily.policy import Policy
from stream_scoring.errors import InputError

__all__ = [
    "Address",
    "Settings",
    "Site",
    "Target",
    "explain",
    "load_settings",
    "reveal",
    "source_called",
]

UTC_ZONE = ZoneInfo("UTC")


def _zone(value: object) -> object:
    try:
        return ZoneInfo(value) if isinstance(value, str) else value
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f"{value!r} is not an IANA zone such as Europe/Berlin") from None


Zone = Annotated[ZoneInfo, BeforeValidator(_zone)]
Seconds = Annotated[float, Field(ge=0, allow_inf_nan=False)]


class QuietHours(NamedTuple):
    start: time
    end: time


def _quiet_hours(value: object) -> object:
    return value.replace(" ", "").split("-") if isinstance(value, str) else value


def _optional_time(value: object) -> object:
    return None if value in ("off", False) else value


Quiet = Annotated[QuietHours | None, NoDecode, BeforeValidator(_quiet_hours)]
DigestTime = Annotated[time | None, BeforeValidator(_optional_time)]


class Target(BaseModel):
    """Somewhere to send notifications: a signed webhook, or an Apprise URL."""

    model_config = ConfigDict(extra="forbid")

    name: str = Field(pattern=r"^[A-Za-z0-9_-]{1,64}$")
    webhook: SecretStr | None = None
    secret: SecretStr | None = None
    apprise: SecretStr | None = None
    sites: tuple[str, ...] | None = None
    units: tuple[str, ...] | None = Field(None, min_length=1)
    # Makes it a step of the escalation, which hears only of urgent alerts unanswered for so long.
    escalate_after_minutes: float | None = Field(None, gt=0, le=1440)
    categories: tuple[Literal["rhythm", "live", "device", "digest"], ...] | None = None

    @model_validator(mode="after")
    def _is_one_kind(self) -> Self:
        if bool(self.webhook) == bool(self.apprise):
            raise ValueError("give either webhook or apprise")
        if self.webhook and not self.secret:
            raise ValueError("a webhook needs a secret to sign with; run `sleepward alerts secret`")
        return self

    def wants(self, site: str, category: str) -> bool:
        return (self.sites is None or site in self.sites) and (
            self.categories is None or category in self.categories
        )

    def covers(self, unit: str | None) -> bool:
        """What belongs to no unit is every unit's concern."""
        return not (unit and self.units) or plain_unit(unit) in map(plain_unit, self.units or ())


class Site(BaseModel):
    """What one site does differently."""

    model_config = ConfigDict(extra="forbid")

    timezone: Zone | None = None
    scorer: str | None = None
    rest_scorer: str | None = None
    stage_scorer: str | None = None
    quiet_hours: Quiet = None


class Settings(
    BaseSettings, MqttSettings, InfluxSettings, HttpSettings, ClusterSettings, SourcesSettings
):
    """docs/operations/settings.md describes each of these."""

    model_config = SettingsConfigDict(
        env_prefix=ENV_PREFIX, env_ignore_empty=True, env_nested_delimiter="__"
    )

    data: Path = Path("sleepward-data")
    timezone: Zone | None = None
    scorer: str | None = None
    rest_scorer: str | None = None
    stage_scorer: str | None = None
    sites: dict[str, Site] = Field(default_factory=dict)
    grace_seconds: Seconds = 6 * 3600
    settle_seconds: Seconds = 60
    commit_seconds: float = Field(0.25, ge=0, le=10)
    max_devices: int = Field(200_000, ge=1)
    retention_days: int | None = Field(None, ge=14, le=36_600)

    probe_seconds: float = Field(30, ge=0.5, le=3600)
    heartbeat_url: SecretStr | None = None
    heartbeat_seconds: float = Field(60, ge=0.5, le=86_400)

    alerts: Policy = Policy()
    silent_minutes: float = Field(120, gt=0, le=10_080)
    battery_low_percent: float = Field(15, ge=0, le=80)
    notify: tuple[Target, ...] = ()
    resend_minutes: float = Field(5, ge=0, le=60)
    quiet_hours: Quiet = None
    digest_time: DigestTime = time(9)
    mqtt_publish: bool = True
    home_assistant_sites: tuple[Annotated[str, Field(pattern=f"^{ID_PATTERN}$")], ...] = ()

    grafana: SecretStr | None = None
    grafana_token: SecretStr | None = None
    grafana_username: str = "admin"
    grafana_password: SecretStr | None = None
    grafana_influx: SecretStr | None = None
    grafana_influx_username: str = "grafana"
    grafana_influx_password: SecretStr | None = None

    @classmethod
    def settings_customise_sources(
        cls,
        settings_cls: type[BaseSettings],
        init_settings: PydanticBaseSettingsSource,
        env_settings: PydanticBaseSettingsSource,
        dotenv_settings: PydanticBaseSettingsSource,
        file_secret_settings: PydanticBaseSettingsSource,
    ) -> tuple[PydanticBaseSettingsSource, ...]:
        return init_settings, env_settings, InitSettingsSource(settings_cls, _read_file())

    @field_validator("heartbeat_url")
    @classmethod
    def _is_http(cls, url: SecretStr | None) -> SecretStr | None:
        if url and not re.match(r"https?://[^/\s]", url.get_secret_value()):
            raise ValueError("must be an http:// or https:// URL")
        return url

    @field_validator("notify")
    @classmethod
    def _names_differ(cls, targets: tuple[Target, ...]) -> tuple[Target, ...]:
        if len({target.name for target in targets}) < len(targets):
            raise ValueError("each target needs a name of its own")
        return targets

    @field_validator("home_assistant_sites")
    @classmethod
    def _states_are_published(cls, sites: tuple[str, ...], info: ValidationInfo) -> tuple[str, ...]:
        if sites and info.data.get("mqtt_publish") is False:
            raise ValueError("needs mqtt_publish = true")
        return sites

    def site(self, name: str) -> Site:
        return self.sites.get(name) or _PLAIN_SITE

    def zone_of(self, site: str) -> ZoneInfo:
        return self.site(site).timezone or self.timezone or UTC_ZONE


_PLAIN_SITE = Site()


def _read_file() -> dict[str, Any]:
    path = config_file()
    if path is None:
        return {}
    try:
        return tomllib.loads(read_text(path))
    except (InputError, tomllib.TOMLDecodeError) as error:
        raise InputError(f"{path}: {error}") from None


def load_settings(**flags: Any) -> Settings:
    """Load the settings. Those of `flags` that are not None override the rest."""
    try:
        return Settings(**{name: value for name, value in flags.items() if value is not None})
    except SettingsError as error:
        raise InputError(f"a SLEEPWARD_* variable is not valid JSON: {error}") from None
    except ValidationError as error:
        raise InputError(explain(error)) from None


def source_called(settings: Settings, name: str) -> SourceSettings:
    """One in the settings, or else a bare preset."""
    if name in settings.sources:
        return settings.sources[name]
    if name not in PRESETS:
        raise InputError(f"the sources and presets are: {', '.join(settings.sources | PRESETS)}")
    try:
        return SourceSettings.model_validate({"preset": name, "site": "example"})
    except ValidationError:
        raise InputError(
            f"the preset {name} needs a source with a decoder in the settings"
        ) from None


def explain(error: ValidationError) -> str:
    """The first problem in one line, without the value, which may be a secret or a name."""
    problem = error.errors()[0]
    name = ".".join(map(str, problem["loc"]))
    if problem["type"] == "extra_forbidden":
        return f"there is no setting called {name}"
    return f"{name}: {problem['msg'].removeprefix('Value error, ')}"
