"""Where points are written."""

from pydantic import BaseModel, Field, SecretStr


class InfluxSettings(BaseModel):
    influx: SecretStr | None = None
    influx_database: str = Field("sleepward", pattern=r"^[A-Za-z0-9_.-]{1,64}$")
    influx_username: str | None = None
    influx_password: SecretStr | None = None
