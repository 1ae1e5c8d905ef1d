ALTER TABLE subjects ADD COLUMN unit TEXT;

-- The start of the span in `away` that is under way, so that a subject's row tells by itself.
ALTER TABLE subjects ADD COLUMN away_since INTEGER;

CREATE INDEX subjects_away ON subjects (key) WHERE away_since IS NOT NULL;

CREATE TABLE away (
    subject INTEGER NOT NULL,
    since INTEGER NOT NULL,
    until INTEGER NOT NULL,
    PRIMARY KEY (subject, since)
) WITHOUT ROWID;

CREATE TABLE excluded_nights (
    subject INTEGER NOT NULL,
    date TEXT NOT NULL,
    PRIMARY KEY (subject, date)
) WITHOUT ROWID;

ALTER TABLE progress ADD COLUMN revised_at INTEGER NOT NULL DEFAULT 0;

CREATE TABLE past_monitors (
    subject INTEGER NOT NULL,
    week INTEGER NOT NULL,
    newest INTEGER NOT NULL,
    checkpoint BLOB NOT NULL,
    PRIMARY KEY (subject, week)
);
