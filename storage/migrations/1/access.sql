CREATE TABLE users (
    name TEXT PRIMARY KEY COLLATE NOCASE,
    role TEXT NOT NULL,
    sites TEXT,
    password_hash TEXT NOT NULL,
    created_at INTEGER NOT NULL,
    screen INTEGER NOT NULL
) WITHOUT ROWID;

CREATE TABLE tokens (
    name TEXT PRIMARY KEY COLLATE NOCASE,
    role TEXT NOT NULL,
    sites TEXT,
    digest TEXT NOT NULL UNIQUE,
    created_at INTEGER NOT NULL,
    expires_at INTEGER
) WITHOUT ROWID;

CREATE TABLE sessions (
    digest TEXT PRIMARY KEY,
    user TEXT NOT NULL COLLATE NOCASE,
    seal TEXT NOT NULL,
    since INTEGER NOT NULL
) WITHOUT ROWID;

CREATE TABLE audit (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    time INTEGER NOT NULL,
    who TEXT NOT NULL,
    action TEXT NOT NULL,
    site TEXT,
    subject TEXT,
    detail TEXT NOT NULL
);

CREATE INDEX audit_by_subject ON audit (site, subject);

CREATE INDEX audit_by_alert ON audit (json_extract(detail, '$.alert'));
