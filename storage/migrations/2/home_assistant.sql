-- The subjects that Home Assistant has been told of, so that their entities can be removed again.
CREATE TABLE home_assistant (
    site TEXT NOT NULL,
    subject TEXT NOT NULL,
    is_removed INTEGER NOT NULL,  -- the last message removed the entities
    sent_at REAL NOT NULL,  -- uptime
    PRIMARY KEY (site, subject)
) STRICT, WITHOUT ROWID;
