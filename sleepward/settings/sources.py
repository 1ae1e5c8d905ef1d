"""Sources: other makers' messages, on the service's broker or on one of their own."""

import re
from itertools import combinations, product
from pathlib import Path
from typing import Annotated, Self
from urllib.parse import urlsplit

from pydantic import BaseModel, Field, SecretStr, field_validator, model_validator

from ingest.sources.format import Format
from ingest.sources.topics import overlap
from sleepward.settings.mqtt import Version
from sleepward.settings.values import reveal

MAX_SOURCES = 64  # each has a process of its own

# Gateways may publish to a source's topic, so it must stay clear of Sleepward's and the broker's.
_SHARED_BROKER_TOPIC = re.compile(r"(?!(sleepward|partition|cluster)(/|$))/?[A-Za-z0-9][^ *>]*")


class SourceSettings(Format):
    broker: SecretStr | None = None  # a URL may hold a password
    version: Version = "auto"
    username: str | None = None
    password: SecretStr | None = None
    ca_file: Path | None = None
    client_cert: Path | None = None
    client_key: Path | None = None

    @model_validator(mode="after")
    def _fits_its_broker(self) -> Self:
        if self.broker:
            return self
        if self.username or self.password or self.ca_file or self.client_cert or self.client_key:
            raise ValueError("a login or a certificate needs broker")
        if self.version != "auto":
            raise ValueError("version needs broker; the service's has mqtt_version")
        if not _SHARED_BROKER_TOPIC.fullmatch(self.topic):
            raise ValueError(
                "on the service's broker, topic must begin with a name other than sleepward,"
                " partition or cluster, and hold no space, * or >"
            )
        return self

    @property
    def gateway_topics(self) -> list[str]:
        """Where its gateways publish. Theengs and OpenMQTTGateway also leave a will."""
        gateway, is_theengs, _ = self.topic.partition("/BTtoMQTT/")
        return [self.topic, f"{gateway}/LWT"] if is_theengs else [self.topic]

    def shares_messages_with(self, other: Self) -> bool:
        pairs = product(self.gateway_topics, other.gateway_topics)
        return self._account() == other._account() and any(overlap(*pair) for pair in pairs)

    def _account(self) -> tuple[str, str | None]:
        return urlsplit(reveal(self.broker) or "").netloc, self.username


class SourcesSettings(BaseModel):
    sources: dict[Annotated[str, Field(pattern="^[a-z0-9_-]{1,32}$")], SourceSettings] = Field(
        default_factory=dict, max_length=MAX_SOURCES
    )

    @field_validator("sources")
    @classmethod
    def _sites_stay_apart(cls, sources: dict[str, SourceSettings]) -> dict[str, SourceSettings]:
        for (name, one), (other_name, other) in combinations(sources.items(), 2):
            if one.site != other.site and one.shares_messages_with(other):
                raise ValueError(f"{name} and {other_name} have different sites, but share topics")
        return sources
