"""Adding, changing and removing users and tokens. Each change goes into the audit record."""

import re
import secrets
from collections.abc import Iterable

from ingest.messages.fields import checked_id
from sleepward.access.passwords import digest
from storage.journal import Db
from storage.tables import accounts, audit
from storage.tables.accounts import Sites, Token, User, UserRole
from stream_scoring.errors import ConflictError, InputError, NotFoundError

TOKEN_PREFIX = "swt_"  # lets a scanner find one that has leaked
# No colon: in the audit record it marks whatever is not a user.
NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._@-]{0,63}")


def checked_sites(sites: Iterable[str]) -> tuple[str, ...]:
    return tuple(sorted({checked_id(site, "site") for site in sites}))


def find_user(db: Db, name: str) -> User:
    if user := accounts.get_user(db, _checked_name(name)):
        return user
    raise NotFoundError(f"there is no user {name!r}")


def check_new_user(db: Db, user: User) -> None:
    if accounts.get_user(db, _checked_name(user.name)):
        raise ConflictError(f"there is already a user {user.name!r}; use `sleepward users change`")
    check_screen(user)


def check_screen(user: User) -> None:
    if user.screen and user.role != "viewer":
        raise InputError("anyone can walk up to a screen, so its role must be viewer")


def add_user(db: Db, now: int, who: str, user: User) -> None:
    check_new_user(db, user)
    accounts.save_user(db, user)
    detail = {"user": user.name, "role": user.role, "sites": user.sites, "screen": user.screen}
    audit.record(db, now, who, "user.add", detail=detail)


def change_user(db: Db, now: int, who: str, user: User, *, log_out: bool = False) -> None:
    """A new role or new sites apply from the next request. A new password ends every session."""
    before = find_user(db, user.name)
    check_screen(user)
    accounts.save_user(db, user)
    detail: dict[str, object] = {"user": user.name}
    for field in ("role", "sites", "screen"):
        if getattr(user, field) != getattr(before, field):
            detail[field] = getattr(user, field)
    if user.password_hash != before.password_hash:
        detail["password"] = "changed"
    # Sessions do not survive a change of `screen`: an ordinary one would then never expire, and a
    # wall screen's could gain a higher role.
    if log_out or "password" in detail or "screen" in detail:
        accounts.delete_sessions_of(db, user.name)
        detail["logged_out"] = True
    audit.record(db, now, who, "user.change", detail=detail)


def remove_user(db: Db, now: int, who: str, name: str) -> None:
    user = find_user(db, name)
    accounts.delete_user(db, user.name)
    audit.record(db, now, who, "user.remove", detail={"user": user.name})


def add_token(
    db: Db,
    now: int,
    who: str,
    name: str,
    role: UserRole,
    sites: Sites,
    expires_at: int | None = None,
) -> str:
    """Returns the secret, which is not kept."""
    if accounts.get_token(db, "name", _checked_name(name)):
        raise ConflictError(f"there is already a token {name!r}; revoke it, or choose another name")
    secret = TOKEN_PREFIX + secrets.token_urlsafe(32)
    accounts.save_token(db, Token(name, role, sites, digest(secret), now, expires_at))
    audit.record(db, now, who, "token.add", detail={"token": name, "role": role, "sites": sites})
    return secret


def revoke_token(db: Db, now: int, who: str, name: str) -> None:
    if name.startswith(TOKEN_PREFIX) and (leaked := accounts.get_token(db, "digest", digest(name))):
        name = leaked.name
    token = accounts.get_token(db, "name", _checked_name(name))
    if token is None:
        raise NotFoundError("there is no such token; `sleepward tokens list` shows their names")
    accounts.delete_token(db, token.name)
    audit.record(db, now, who, "token.revoke", detail={"token": token.name})


def _checked_name(name: str) -> str:
    if not NAME.fullmatch(name):
        raise InputError(
            "a name is 1 to 64 of the letters A to Z, digits and . _ @ -, and begins with a letter"
            " or digit"
        )
    return name
