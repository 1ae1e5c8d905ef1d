"""Limits how fast passwords can be tried on the broker."""

import secrets
import time
from collections.abc import Callable
from hashlib import blake2b

from ingest.broker.auth_callout import MqttLogin
from sleepward.access.throttle import (
    ACCOUNT,
    ACCOUNT_AT_SOURCE,
    MAX_KEYS,
    Key,
    Throttle,
    network_of,
)


class GuessLimit:
    """A repeated wrong password is no new guess, so a stale device locks no other out."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._throttle, self._salt = Throttle(clock), secrets.token_bytes(16)
        self._wrong = set[bytes]()
        self._networks_of_shared_login = set[str]()

    def is_exceeded(self, login: MqttLogin, *, is_shared: bool) -> bool:
        return self._throttle.wait(self._keys(login, is_shared=is_shared)) > 0

    def note(self, login: MqttLogin, *, is_shared: bool, is_right: bool) -> None:
        if is_right:
            if is_shared:
                self._networks_of_shared_login.add(network_of(login.host))
            return
        guess = repr((login.username, login.password)).encode()
        if (digest := blake2b(guess, key=self._salt, digest_size=16).digest()) not in self._wrong:
            if len(self._wrong) >= MAX_KEYS:
                self._wrong.clear()
            self._wrong.add(digest)
            self._throttle.charge(self._keys(login, is_shared=is_shared))

    def _keys(self, login: MqttLogin, *, is_shared: bool) -> list[Key]:
        """Only the shared password is chosen by a person, and worth guessing from many places."""
        network = network_of(login.host)
        keys = [(ACCOUNT_AT_SOURCE, f"{network} {login.username}")]
        if is_shared and network not in self._networks_of_shared_login:
            keys.append((ACCOUNT, login.username))
        return keys
