"""Rate-limits failed logins, in bounded memory."""

import ipaddress
import time
from collections.abc import Callable, Iterable
from typing import NamedTuple

MAX_KEYS = 20_000


class RateLimit(NamedTuple):
    """`burst` failures are free. After those, one is forgiven every `seconds`."""

    name: str
    burst: int
    seconds: float


Key = tuple[RateLimit, str]

ACCOUNT_AT_SOURCE = RateLimit("an account from one network", 5, 60)
SOURCE = RateLimit("passwords from one network", 20, 15)
# Several times what one network is allowed, so that one network cannot lock an account.
ACCOUNT = RateLimit("an account from all networks", 30, 15)
TOKENS = RateLimit("tokens from one network", 20, 15)


class Throttle:
    """For one thread. Each key holds the time by which all its failures are forgiven."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self.clock = clock
        self._clear_at: dict[Key, float] = {}

    def __len__(self) -> int:
        return len(self._clear_at)

    def wait(self, keys: Iterable[Key]) -> float:
        """Seconds until all of `keys` allow another try."""
        now = self.clock()
        waits = (
            self._clear_at.get(key, now) - now - (key[0].burst - 1) * key[0].seconds for key in keys
        )
        return max(0.0, *waits)

    def charge(self, keys: Iterable[Key]) -> None:
        now = self.clock()
        for key in keys:
            self._clear_at[key] = max(now, self._clear_at.get(key, now)) + key[0].seconds
        if len(self._clear_at) > MAX_KEYS:
            # Keep the keys with the most failures, so that a flood of new names resets no limit.
            worst = sorted(self._clear_at.items(), key=lambda item: item[1])
            self._clear_at = dict(worst[-MAX_KEYS // 2 :])

    def refund(self, keys: Iterable[Key]) -> None:
        for key in keys:
            if key in self._clear_at:
                self._clear_at[key] -= key[0].seconds


def network_of(address: str) -> str:
    """An IPv4 address, or the /64 of an IPv6 one, since one machine can use all of that."""
    try:
        parsed = ipaddress.ip_address(address)
    except ValueError:
        return "unknown"
    if isinstance(parsed, ipaddress.IPv4Address):
        return str(parsed)
    return str(parsed.ipv4_mapped or ipaddress.IPv6Network((int(parsed), 64), strict=False))
