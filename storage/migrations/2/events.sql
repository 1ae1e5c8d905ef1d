CREATE TABLE care_events (
    subject INTEGER NOT NULL,
    id TEXT NOT NULL,
    time INTEGER NOT NULL,
    has_time INTEGER NOT NULL,
    kind TEXT NOT NULL,
    note TEXT NOT NULL,
    PRIMARY KEY (subject, id)
);
