"""Authenticates a request by token, HTTP Basic, session cookie or password."""

import asyncio
import base64
import logging
import math
import secrets
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from fastapi import HTTPException, Request

from ingest.broker.permissions import CredentialRole, owner_of
from sleepward.access import throttle
from sleepward.access.accounts import NAME
from sleepward.access.passwords import digest, hash_password, is_password, same, sign
from sleepward.access.sessions import ActiveSession, Sessions, shared_user
from sleepward.access.throttle import Key, Throttle
from sleepward.settings import Settings
from sleepward.web.caller import Caller
from storage.journal import Db, Journal
from storage.tables import accounts, credentials
from storage.tables.accounts import User

logger = logging.getLogger(__name__)
T = TypeVar("T")

SESSION_COOKIE = "sleepward_session"
# Marks a browser that has logged in before. Failed logins from elsewhere do not throttle it.
BROWSER_COOKIE = "sleepward_browser"
MAX_WAITING_HASHES = 16
_MAX_KNOWN_NETWORKS = 1000


class Logins:
    def __init__(self, journal: Journal, settings: Settings) -> None:
        self.journal, self.sessions = journal, Sessions(journal, settings)
        self.throttle, self.clock = Throttle(), time.time
        self._shared, self._shared_name = shared_user(settings), settings.http_username
        self._shared_key = secrets.token_hex()
        self._basic_networks: dict[str, None] = {}  # where HTTP Basic has succeeded
        # Separate threads, so that a flood of login attempts takes none from ingest or the routes.
        self._readers = ThreadPoolExecutor(4, "logins")
        self._hasher, self._waiting_hashes = ThreadPoolExecutor(1, "passwords"), 0
        self._is_closed = bool(
            self._shared or settings.http_is_exposed or journal.query(accounts.has_accounts)
        )

    def now(self) -> int:
        return int(self.clock())

    async def is_open(self) -> bool:
        """Whether no login is needed. Once one is required, it stays required until a restart."""
        if not self._is_closed and await self._read(accounts.has_accounts):
            self._is_closed = True
        return not self._is_closed

    async def identify(self, request: Request) -> Caller | None:
        """None without valid credentials. Raises 429 after too many failures."""
        scheme, _, given = request.headers.get("authorization", "").partition(" ")
        if scheme.lower() == "bearer":
            return await self._by_token(request, given.strip())
        # Before Basic: a proxy may have a Basic login of its own, and pass the header on.
        secret = request.cookies.get(SESSION_COOKIE)
        if secret and (login := await self._run(self.sessions.find, secret, self.now())):
            return caller_of(login)
        if scheme.lower() == "basic":
            return self._by_basic(request, given.strip())
        return None

    async def are_devices_locked(self) -> bool:
        """Whether a device must log in, even while people on this machine need not."""
        return await self._read(credentials.any_ever_made)

    async def by_credential(self, request: Request, username: str, password: str) -> Caller | None:
        """A login from `sleepward credentials`. Raises 403 for a reader's."""
        found = await self._read(lambda db: credentials.in_force(db, "username", [username]))
        if not ((user := found.get(username)) and user.matches(password)):
            self._charge_bad_secret(request)
            return None
        if user.role == CredentialRole.READER:
            raise HTTPException(403, "a reader may not send")
        is_gateway = user.role == CredentialRole.GATEWAY
        return Caller(username, "gateway" if is_gateway else "device", (user.site,))

    async def check_password(self, request: Request, name: str, password: str) -> User | None:
        user, browser_user = await self._read(
            lambda db: (self._user_called(db, name), self._browser_user(db, request))
        )
        source = f"browsers of {browser_user}" if browser_user else _network(request)
        keys = _password_keys(name, source, is_known=bool(browser_user))
        self._refuse_if_throttled(keys)
        if self._waiting_hashes >= MAX_WAITING_HASHES and not browser_user:
            raise HTTPException(429, "too many logins at once; try again", {"Retry-After": "5"})
        # Count the attempt before checking it, or concurrent guesses would all pass the limit.
        self.throttle.charge(keys)
        stored = user.password_hash if user and user is not self._shared else None
        is_right = await self._hash(is_password, password, stored)
        if user and user is self._shared:
            is_right = same(password, user.password_hash)
        if not is_right:
            self._note_failure(request, keys)
            return None
        self.throttle.refund(keys)
        return user

    async def hashed(self, password: str) -> str:
        return await self._hash(hash_password, password)

    def browser_cookie(self, user: User) -> str:
        key = self._shared_key if user is self._shared else user.password_hash
        return f"{user.name.encode().hex()}.{sign(key, BROWSER_COOKIE)}"

    async def _by_token(self, request: Request, secret: str) -> Caller | None:
        token = await self._read(lambda db: accounts.get_token(db, "digest", digest(secret)))
        if token and (token.expires_at is None or self.now() < token.expires_at):
            return Caller(f"token:{token.name}", token.role, token.sites, token.expires_at)
        self._charge_bad_secret(request)
        return None

    def _charge_bad_secret(self, request: Request) -> None:
        """Only bad ones are throttled: none can be guessed, and clients may share an address."""
        keys = [(throttle.TOKENS, _network(request))]
        self._refuse_if_throttled(keys)
        self.throttle.charge(keys)
        self._note_failure(request, keys)

    def _by_basic(self, request: Request, given: str) -> Caller | None:
        if self._shared is None:
            return None
        network = _network(request)
        keys = _password_keys(self._shared_name, network, is_known=network in self._basic_networks)
        self._refuse_if_throttled(keys)
        expected = f"{self._shared_name}:{self._shared.password_hash}"
        if not same(given, base64.b64encode(expected.encode()).decode()):
            self.throttle.charge(keys)
            self._note_failure(request, keys)
            return None
        if len(self._basic_networks) < _MAX_KNOWN_NETWORKS:
            self._basic_networks[network] = None
        return caller_of(ActiveSession(self._shared, None))

    def _user_called(self, db: Db, name: str) -> User | None:
        user = accounts.get_user(db, name) if NAME.fullmatch(name) else None
        return user or (self._shared if name == self._shared_name else None)

    def _browser_user(self, db: Db, request: Request) -> str | None:
        """The user who has logged in with this browser, if any has."""
        cookie = request.cookies.get(BROWSER_COOKIE, "")
        try:
            user = self.sessions.user(db, bytes.fromhex(cookie.partition(".")[0]).decode())
        except ValueError:
            return None
        return user.name if user and same(cookie, self.browser_cookie(user)) else None

    def _refuse_if_throttled(self, keys: list[Key]) -> None:
        if seconds := math.ceil(self.throttle.wait(keys)):
            reason = f"too many failed logins; try again in {seconds} s"
            raise HTTPException(429, reason, {"Retry-After": str(seconds)})

    def _note_failure(self, request: Request, keys: list[Key]) -> None:
        if self.throttle.wait(keys):
            # Without the name: people type their password there by mistake.
            logger.warning("too many failed logins from %s", _network(request))

    async def _hash(self, work: Callable[..., T], *arguments: object) -> T:
        self._waiting_hashes += 1
        try:
            return await asyncio.wrap_future(self._hasher.submit(work, *arguments))
        finally:
            self._waiting_hashes -= 1

    async def _run(self, work: Callable[..., T], *arguments: object) -> T:
        return await asyncio.wrap_future(self._readers.submit(work, *arguments))

    async def _read(self, query: Callable[[Db], T]) -> T:
        return await self._run(self.journal.query, query)


def caller_of(login: ActiveSession) -> Caller:
    return Caller(login.user.name, login.user.role, login.user.sites, login.expires_at)


def credential_in(request: Request) -> tuple[str, str] | None:
    """The username and password of HTTP Basic, if the name is of a device's kind."""
    scheme, _, given = request.headers.get("authorization", "").partition(" ")
    try:
        username, _, password = base64.b64decode(given).decode().partition(":")
    except ValueError:
        return None
    return (username, password) if scheme.lower() == "basic" and owner_of(username) else None


def address_of(request: Request) -> str:
    return request.client.host[:64] if request.client else "unknown"


def _network(request: Request) -> str:
    return throttle.network_of(address_of(request))


def _password_keys(name: str, source: str, *, is_known: bool) -> list[Key]:
    account = digest(name.lower())[:32]
    keys = [(throttle.ACCOUNT_AT_SOURCE, f"{account} {source}"), (throttle.SOURCE, source)]
    return keys if is_known else [*keys, (throttle.ACCOUNT, account)]
