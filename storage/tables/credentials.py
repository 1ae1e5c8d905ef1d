"""Logins to the embedded broker. Revoked ones are kept, so it never turns anonymous again."""

import hashlib
import hmac
import json
import secrets
import sqlite3
from collections.abc import Iterable
from typing import Literal, NamedTuple

from storage.journal import Db
from stream_scoring.errors import ConflictError, NotFoundError


class Credential(NamedTuple):
    username: str
    client_id: str
    role: str
    site: str
    name: str
    created_at: int
    revoked_at: int | None = None
    secret_hash: str | None = None

    def matches(self, password: str) -> bool:
        return hmac.compare_digest(self.secret_hash or "", _hashed(password))


_COLUMNS = ", ".join(Credential._fields)


def add(db: Db, credential: Credential) -> str:
    """Returns the new password, of which only a hash is kept."""
    password = secrets.token_hex(16)
    try:
        db.execute(
            f"INSERT INTO credentials ({_COLUMNS}) VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
            credential._replace(secret_hash=_hashed(password)),
        )
    except sqlite3.IntegrityError:
        if in_force(db, "username", [credential.username]):
            raise ConflictError(
                f"{credential.username} exists already; revoke it first to give it a new password"
            ) from None
        raise ConflictError(f"the client id {credential.client_id} is taken") from None
    return password


def revoke(db: Db, username: str, now: int) -> None:
    changed = db.execute(
        "UPDATE credentials SET revoked_at = ?, revocation = ?, secret_hash = NULL"
        " WHERE username = ? AND revoked_at IS NULL",
        (now, last_revocation(db) + 1, username),
    )
    if not changed.rowcount:
        raise NotFoundError(f"there is no credential {username} in force")


def in_force(
    db: Db, column: Literal["username", "client_id"], values: Iterable[str]
) -> dict[str, Credential]:
    # Fetch one row: each fetch releases the GIL, and must then wait for the scoring thread.
    (rows,) = db.execute(
        f"SELECT json_group_array(json_array({_COLUMNS})) FROM credentials"
        f" WHERE revoked_at IS NULL AND {column} IN (SELECT value FROM json_each(?))",
        (json.dumps(list(values)),),
    ).fetchone()
    found = (Credential(*row) for row in json.loads(rows))
    return {getattr(credential, column): credential for credential in found}


def list_credentials(db: Db, site: str | None, *, revoked: bool) -> list[Credential]:
    rows = db.execute(
        f"SELECT {_COLUMNS} FROM credentials"
        " WHERE site = coalesce(?, site) AND (? OR revoked_at IS NULL)"
        " ORDER BY site, role, name, key",
        (site, revoked),
    )
    return [Credential(*row) for row in rows]


def any_ever_made(db: Db) -> bool:
    return db.execute("SELECT 1 FROM credentials LIMIT 1").fetchone() is not None


def last_revocation(db: Db) -> int:
    """Revocations are numbered, since the wall clock can go back."""
    query = "SELECT max(revocation) FROM credentials WHERE revocation IS NOT NULL"
    return db.execute(query).fetchone()[0] or 0


def revoked_after(db: Db, revocation: int) -> set[str]:
    rows = db.execute("SELECT username FROM credentials WHERE revocation > ?", (revocation,))
    return {username for (username,) in rows}


def _hashed(password: str) -> str:
    """128 random bits cannot be guessed, so they need no salt and no slow hash."""
    return f"sha256:{hashlib.sha256(password.encode(errors='replace')).hexdigest()}"
