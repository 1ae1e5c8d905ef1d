"""Sessions. They are kept in the journal, or in memory while that cannot be written."""

import contextlib
import secrets
import threading
from typing import NamedTuple

from sleepward.access.passwords import digest, same, sign
from sleepward.settings import Settings, reveal
from storage.journal import JOURNAL_ERRORS, Db, Journal
from storage.tables import accounts, audit
from storage.tables.accounts import Session, User

SCREEN_IDLE_SECONDS = 30 * 86_400
_RENEW_AFTER_SECONDS = 86_400
_MAX_UNSAVED = 10_000


class ActiveSession(NamedTuple):
    user: User
    expires_at: int | None  # None for a screen, which is renewed while it is used


def shared_user(settings: Settings) -> User | None:
    """The user made from `http_password`. It is not stored; `password_hash` is the password."""
    password = reveal(settings.http_password)
    return User(f"basic:{settings.http_username}", "admin", None, password, 0) if password else None


class Sessions:
    def __init__(self, journal: Journal, settings: Settings) -> None:
        self._journal, self._shared = journal, shared_user(settings)
        self._seconds = round(settings.http_session_hours * 3600)
        self._lock = threading.Lock()
        # Sessions that the journal could not store, by digest. None marks one that has ended.
        self._unsaved: dict[str, Session | None] = {}

    def user(self, db: Db, name: str) -> User | None:
        is_shared = self._shared and name == self._shared.name
        return self._shared if is_shared else accounts.get_user(db, name)

    def open(self, user: User, now: int, address: str) -> tuple[str, ActiveSession]:
        """Returns the cookie's secret. On a full disk, the session is held in memory instead."""
        secret = secrets.token_urlsafe(32)
        session = Session(digest(secret), user.name, sign(secret, user.password_hash), now)
        try:
            with self._journal.write() as db:
                accounts.add_session(db, session)
                audit.record(db, now, user.name, "user.log_in", detail={"address": address})
        except JOURNAL_ERRORS:
            self._remember(session.digest, session)
        return secret, ActiveSession(user, None if user.screen else now + self._seconds)

    def find(self, secret: str, now: int) -> ActiveSession | None:
        key = digest(secret)
        with self._journal.read() as db:
            session = self._unsaved.get(key, accounts.get_session(db, key))
            user = self.user(db, session.user) if session else None
        if not (session and user and same(session.seal, sign(secret, user.password_hash))):
            return None
        age = now - session.since
        if not user.screen:
            expires_at = session.since + self._seconds
            return ActiveSession(user, expires_at) if now < expires_at else None
        if age >= SCREEN_IDLE_SECONDS:
            return None
        if age >= _RENEW_AFTER_SECONDS:
            with contextlib.suppress(*JOURNAL_ERRORS), self._journal.write() as db:
                accounts.renew_session(db, key, now)
        return ActiveSession(user, None)

    def close(self, secret: str, now: int) -> None:
        if (login := self.find(secret, now)) is None:
            return
        key = digest(secret)
        self._remember(key, None)
        with contextlib.suppress(*JOURNAL_ERRORS), self._journal.write() as db:
            accounts.delete_session(db, key)
            audit.record(db, now, login.user.name, "user.log_out")

    def _remember(self, key: str, session: Session | None) -> None:
        with self._lock:
            self._unsaved[key] = session
            if len(self._unsaved) > _MAX_UNSAVED:
                del self._unsaved[next(iter(self._unsaved))]
