"""The broker: a site's own, or the embedded one."""

from pathlib import Path
from typing import Annotated

from pydantic import BaseModel, BeforeValidator, Field, SecretStr

from ingest.mqtt.address import MqttVersion
from sleepward.settings.values import Address, Listen

Version = Annotated[MqttVersion, BeforeValidator(str)]  # 5 may lack its quotes


class MqttSettings(BaseModel):
    mqtt: SecretStr | None = None  # a URL may hold a password
    mqtt_listen: Listen = Address("127.0.0.1", 1883)
    mqtt_client_id: str = Field("sleepward", pattern=r"^[A-Za-z0-9_-]{1,64}$")
    mqtt_version: Version = "auto"
    mqtt_status: bool | None = None  # None tries, since a broker's rights may predate the topic
    mqtt_username: str | None = None
    mqtt_password: SecretStr | None = None
    mqtt_ca_file: Path | None = None
    mqtt_client_cert: Path | None = None
    mqtt_client_key: Path | None = None
    mqtt_tls_cert: Path | None = None
    mqtt_tls_key: Path | None = None
    mqtt_sync_always: bool = False
    mqtt_queue_megabytes: float = Field(2000, ge=1, le=1e8)
    mqtt_max_connections: int = Field(120_000, ge=10, le=10_000_000)
    nats_server: Path | None = None
