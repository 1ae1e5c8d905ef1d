"""Users, tokens and sessions. Only hashes of their secrets are kept."""

import json
from collections.abc import Iterable
from typing import Any, Literal, NamedTuple

from storage.journal import Db

UserRole = Literal["viewer", "carer", "admin"]
Sites = tuple[str, ...] | None  # None: all of them, present and future

MAX_SESSIONS_PER_USER = 100


class User(NamedTuple):
    name: str
    role: UserRole
    sites: Sites
    password_hash: str
    created_at: int
    screen: bool = False  # a wall screen, which stays logged in


class Token(NamedTuple):
    name: str
    role: UserRole
    sites: Sites
    digest: str
    created_at: int
    expires_at: int | None = None


class Session(NamedTuple):
    digest: str
    user: str
    seal: str  # signs the password's hash, so a new password ends the session
    since: int


def _select(db: Db, table: str, columns: Iterable[str], where: str, *values: str) -> list[Any]:
    rows = db.execute(f"SELECT {', '.join(columns)} FROM {table} WHERE {where}", values)
    return [
        (name, role, None if sites is None else tuple(json.loads(sites)), *rest)
        for name, role, sites, *rest in rows
    ]


def _save(db: Db, table: str, account: User | Token) -> None:
    sites = None if account.sites is None else json.dumps(account.sites)
    db.execute(
        f"INSERT OR REPLACE INTO {table} ({', '.join(account._fields)}) VALUES (?, ?, ?, ?, ?, ?)",
        (account.name, account.role, sites, *account[3:]),
    )


def has_accounts(db: Db) -> bool:
    return bool(db.execute("SELECT 1 FROM users UNION ALL SELECT 1 FROM tokens").fetchone())


def list_users(db: Db) -> list[User]:
    return [User(*row) for row in _select(db, "users", User._fields, "1 ORDER BY name")]


def get_user(db: Db, name: str) -> User | None:
    return next((User(*row) for row in _select(db, "users", User._fields, "name = ?", name)), None)


def save_user(db: Db, user: User) -> None:
    _save(db, "users", user)


def delete_user(db: Db, name: str) -> None:
    db.execute("DELETE FROM users WHERE name = ?", (name,))
    delete_sessions_of(db, name)


def list_tokens(db: Db) -> list[Token]:
    return [Token(*row) for row in _select(db, "tokens", Token._fields, "1 ORDER BY name")]


def get_token(db: Db, column: Literal["name", "digest"], value: str) -> Token | None:
    rows = _select(db, "tokens", Token._fields, f"{column} = ?", value)
    return Token(*rows[0]) if rows else None


def save_token(db: Db, token: Token) -> None:
    _save(db, "tokens", token)


def delete_token(db: Db, name: str) -> None:
    db.execute("DELETE FROM tokens WHERE name = ?", (name,))


def get_session(db: Db, digest: str) -> Session | None:
    row = db.execute(
        f"SELECT {', '.join(Session._fields)} FROM sessions WHERE digest = ?", (digest,)
    ).fetchone()
    return row and Session(*row)


def add_session(db: Db, session: Session) -> None:
    """Beyond the limit, the user's oldest session ends."""
    db.execute(
        "DELETE FROM sessions WHERE digest IN"
        " (SELECT digest FROM sessions WHERE user = ? ORDER BY since DESC LIMIT -1 OFFSET ?)",
        (session.user, MAX_SESSIONS_PER_USER - 1),
    )
    db.execute("INSERT INTO sessions VALUES (?, ?, ?, ?)", session)


def renew_session(db: Db, digest: str, since: int) -> None:
    db.execute("UPDATE sessions SET since = ? WHERE digest = ?", (since, digest))


def delete_session(db: Db, digest: str) -> None:
    db.execute("DELETE FROM sessions WHERE digest = ?", (digest,))


def delete_sessions_of(db: Db, user: str) -> None:
    db.execute("DELETE FROM sessions WHERE user = ?", (user,))
