CREATE TABLE credentials (
    key INTEGER PRIMARY KEY,
    username TEXT NOT NULL,
    client_id TEXT NOT NULL,
    role TEXT NOT NULL,
    site TEXT NOT NULL,
    name TEXT NOT NULL,
    secret_hash TEXT,
    created_at INTEGER NOT NULL,
    revoked_at INTEGER,
    revocation INTEGER
);

CREATE UNIQUE INDEX credentials_by_username ON credentials (username) WHERE revoked_at IS NULL;

CREATE UNIQUE INDEX credentials_by_client_id ON credentials (client_id) WHERE revoked_at IS NULL;

CREATE INDEX credentials_by_revocation ON credentials (revocation) WHERE revocation IS NOT NULL;
