"""Where points are written."""

from pathlib import Path

from pydantic import BaseModel, Field, SecretStr


class InfluxSettings(BaseModel):
    influx: SecretStr | None = None
    influx_database: str = Field("sleepward", pattern=r"^[A-Za-z0-9_.-]{1,64}$")
    influx_username: str | None = None
    influx_password: SecretStr | None = None
    influx_ca_file: Path | None = None
    influx_outbox_megabytes: float = Field(4000, gt=0, allow_inf_nan=False)
