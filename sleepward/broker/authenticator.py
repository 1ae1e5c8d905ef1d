"""Checks logins to the embedded broker against the journal's credentials and mqtt_password."""

import hmac
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from ingest.broker.auth_callout import AuthDecision, MqttLogin
from ingest.broker.discovery import with_discovery
from ingest.broker.errors import BrokerError
from ingest.broker.permissions import (
    CredentialRole,
    is_given_by_the_server,
    owner_of,
    permissions_of,
    shared_login_permissions,
)
from sleepward.broker.guessing import GuessLimit
from sleepward.broker.sources import client_id_prefix, gateway_topics
from sleepward.settings import Settings, reveal
from storage.journal import JOURNAL_ERRORS, Db, Journal
from storage.tables import credentials
from storage.tables.credentials import Credential
from storage.tables.home_assistant import discovered_sites

MAX_LOGINS_WITHOUT_ID = 240


class JournalAuthenticator:
    def __init__(
        self, journal: Journal, settings: Settings, on_throttled: Callable[[], None] = lambda: None
    ) -> None:
        self._journal, self._settings = journal, settings
        self._guesses, self._on_throttled = GuessLimit(), on_throttled
        self._began, self._hour, self._logins_without_id = time.monotonic(), 0, Counter[str]()
        self._shared_username = settings.mqtt_username or "sleepward"
        self._shared_password = reveal(settings.mqtt_password)
        # A site that was just switched off must still hear that its entities are removed.
        self._discovery_sites = {*settings.home_assistant_sites, *journal.query(discovered_sites)}
        self._revocation = journal.query(credentials.last_revocation)

    def is_locked(self) -> bool:
        with self._read() as db:
            return bool(self._shared_password) or credentials.any_ever_made(db)

    def newly_revoked(self) -> set[str]:
        with self._read() as db:
            revoked = credentials.revoked_after(db, self._revocation)
            self._revocation = credentials.last_revocation(db)
        return revoked

    def authenticate(self, logins: Sequence[MqttLogin]) -> list[AuthDecision]:
        with self._read() as db:
            users = credentials.in_force(db, "username", (each.username for each in logins))
            owners = credentials.in_force(db, "client_id", (each.client_id for each in logins))
        return [
            self._decide(login, users.get(login.username), owners.get(login.client_id))
            for login in logins
        ]

    def _decide(
        self, login: MqttLogin, user: Credential | None, owner: Credential | None
    ) -> AuthDecision:
        """`owner` is the credential that has the login's client id."""
        is_shared = login.username == self._shared_username
        if self._guesses.is_exceeded(login, is_shared=is_shared):
            self._on_throttled()
            return "too many wrong passwords; try again in a minute"
        is_right = user.matches(login.password) if user else self._is_shared(login)
        self._guesses.note(login, is_shared=is_shared, is_right=is_right)
        if not is_right:
            return "wrong username or password"
        if is_the_services(self._settings, login.client_id):
            return "that client id is the service's"
        topics = gateway_topics(self._settings, user.site if user else None)
        if not user:
            if owner or owner_of(login.client_id):
                return "that client id is a credential's"
            return shared_login_permissions(topics)
        if not (owner == user if owner else _may_also_use(user, login.client_id)):
            return f"the client id of {user.username} must be {user.client_id}, or empty"
        if user.role == CredentialRole.DEVICE and not owner and self._is_too_often(user.username):
            return f"over {MAX_LOGINS_WITHOUT_ID} logins in this hour with an empty client id"
        permissions = permissions_of(user.role, user.site, user.name, topics)
        return with_discovery(permissions, user.site, self._discovery_sites)

    def _is_too_often(self, username: str) -> bool:
        """Such connections do not replace one another, so one device could use up the limit."""
        if (hour := int(time.monotonic() - self._began) // 3600) != self._hour:
            self._hour, self._logins_without_id = hour, Counter()
        self._logins_without_id[username] += 1
        return self._logins_without_id[username] > MAX_LOGINS_WITHOUT_ID

    def _is_shared(self, login: MqttLogin) -> bool:
        if not self._shared_password or login.username != self._shared_username:
            return False
        given = login.password.encode(errors="replace")
        return hmac.compare_digest(given, self._shared_password.encode(errors="replace"))

    @contextmanager
    def _read(self) -> Iterator[Db]:
        try:
            with self._journal.read() as db:
                yield db
        except JOURNAL_ERRORS as error:
            raise BrokerError(f"the credentials cannot be read: {error}") from None


def is_the_services(settings: Settings, client_id: str) -> bool:
    own = settings.mqtt_client_id
    others = (f"{own}-{purpose}" for purpose in ("out", "status", "erase", "probe"))
    return client_id in (own, *others) or client_id.startswith(client_id_prefix(settings))


def _may_also_use(user: Credential, client_id: str) -> bool:
    is_one_of_several = user.role != CredentialRole.DEVICE and owner_of(client_id) == user.username
    return is_one_of_several or is_given_by_the_server(client_id)
