CREATE INDEX epochs_late ON epochs (subject, time) WHERE late;

CREATE TABLE rescores (
    subject INTEGER PRIMARY KEY,
    run INTEGER NOT NULL,
    since INTEGER NOT NULL,
    scorer TEXT,
    rest_scorer TEXT,
    changed_from INTEGER NOT NULL
);

CREATE TABLE pruned (subject INTEGER PRIMARY KEY, kept_from INTEGER NOT NULL);

CREATE TABLE influx_repairs (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    site TEXT NOT NULL,
    subject TEXT NOT NULL,
    since INTEGER,
    after_entry INTEGER NOT NULL,
    refusal TEXT
);

CREATE TABLE erasures (
    subject INTEGER PRIMARY KEY,
    digest BLOB NOT NULL,
    erased_at INTEGER NOT NULL,
    unfinished TEXT
);

CREATE TABLE erased_spans (
    device_digest BLOB NOT NULL,
    since INTEGER NOT NULL,
    until INTEGER NOT NULL,
    PRIMARY KEY (device_digest, since, until)
) WITHOUT ROWID;

CREATE INDEX erased_spans_by_end ON erased_spans (until);
