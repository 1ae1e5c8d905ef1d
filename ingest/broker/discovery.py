"""The topics of Home Assistant's discovery, and who may read them on nats-server."""

from collections.abc import Collection

from ingest.broker.permissions import Permissions

HOME_ASSISTANT = "homeassistant"


def discovery_node(site: str) -> str:
    """The topic level after the component. deploy/configure has it too."""
    return f"sleepward-{site}"


def with_discovery(permissions: Permissions, site: str, sites: Collection[str]) -> Permissions:
    """A reader of one of `sites` may also hear that site's discovery messages."""
    heard = permissions["sub"].get("allow")
    if site not in sites or not heard:
        return permissions
    # Home Assistant subscribes to every site at once. The server holds `allow` against a
    # subscription, but `deny` against each message.
    others = [f"{HOME_ASSISTANT}.*.{discovery_node(each)}.>" for each in sites if each != site]
    return permissions | {"sub": {"allow": [*heard, f"{HOME_ASSISTANT}.>"], "deny": others}}
