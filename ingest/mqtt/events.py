"""What the consumer learns about its session, besides messages."""

from typing import NamedTuple


class Connected(NamedTuple):
    has_resumed: bool  # or else the broker had no session, and so had queued nothing


class Dropped(NamedTuple):
    messages: int  # at least so many


class Downgraded(NamedTuple):
    """MQTT 3.1.1 is spoken for a while, to get past a packet that cannot be read."""

    is_active: bool


Event = Connected | Dropped | Downgraded
