"""What a credential may do on nats-server. Plain functions, for any server that Sleepward runs."""

import re
from collections.abc import Iterable
from enum import StrEnum

Permissions = dict[str, dict[str, list[str]]]


class CredentialRole(StrEnum):
    DEVICE = "device"
    GATEWAY = "gateway"
    READER = "reader"


_NOTHING = {"deny": [">"]}


def shared_login_permissions(gateway_topics: Iterable[str]) -> Permissions:
    sent = ["sleepward.>", *subjects_of(gateway_topics)]
    return {"pub": {"allow": sent}, "sub": {"allow": ["sleepward.>"]}}


def permissions_of(
    role: str, site: str, name: str, gateway_topics: Iterable[str] = ()
) -> Permissions:
    """As NATS subjects, in the shape of a user's JWT. `site` and `name` must be valid ids."""
    if role == CredentialRole.READER:
        heard = [f"sleepward.{site}.{rest}" for rest in ("*.state", "*.alerts", "alerts")]
        return {"pub": _NOTHING, "sub": {"allow": [*heard, "sleepward.status.*"]}}
    device = {CredentialRole.DEVICE: name, CredentialRole.GATEWAY: "*"}[CredentialRole(role)]
    sent = [f"sleepward.{site}.{device}.{kind}" for kind in ("epochs", "raw")]
    if role == CredentialRole.GATEWAY:
        sent += subjects_of(gateway_topics)
    return {"pub": {"allow": sent}, "sub": _NOTHING}


def subjects_of(topic_filters: Iterable[str]) -> list[str]:
    """MQTT's `a/#` matches `a` too, which NATS's `a.>` does not."""
    filters = (each for topic in topic_filters for each in (topic, topic.removesuffix("/#")))
    return list(dict.fromkeys(map(_subject_of, filters)))


def _subject_of(topic_filter: str) -> str:
    """As nats-server spells it."""
    special = {"+": "*", "#": ">", "": "/"}
    levels = topic_filter.split("/")
    return ".".join(special.get(level) or level.replace(".", "//") for level in levels)


def username_of(role: str, site: str, name: str) -> str:
    """It is the client id too, in which nats-server allows no dot."""
    return f"{role}/{site}/{name}"


def owner_of(client_id: str) -> str | None:
    """The username that this client id is reserved for, whether or not that user exists yet."""
    parts = client_id.split("/", 3)
    return "/".join(parts[:3]) if len(parts) >= 3 and parts[0] in tuple(CredentialRole) else None


def is_given_by_the_server(client_id: str) -> bool:
    """Whether it looks like the random id that a client gets when it sends an empty one."""
    return re.fullmatch("[0-9A-Za-z]{22}", client_id) is not None
