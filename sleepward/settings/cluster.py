"""How a worker joins a cluster."""

from pathlib import Path

from pydantic import BaseModel, Field, SecretStr

from sleepward.settings.values import Listen


class ClusterSettings(BaseModel):
    cluster_nodes: tuple[Listen, ...] = ()
    cluster_password: SecretStr | None = None
    cluster_login_key: SecretStr | None = None
    cluster_ca_file: Path | None = None
    cluster_mqtt_port: int = Field(8883, ge=1, le=65_535)
    cluster_lease_seconds: float = Field(10, ge=3, le=300)
    cluster_log_megabytes: float = Field(32, gt=0, le=100_000)
