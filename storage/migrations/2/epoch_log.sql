-- The table `epochs` is converted into blocks, and then dropped, by upgrade.py.
CREATE TABLE epoch_blocks (
    id INTEGER PRIMARY KEY,
    subject INTEGER NOT NULL,
    first INTEGER NOT NULL,
    last INTEGER NOT NULL,
    last_late INTEGER,
    block BLOB NOT NULL
);

CREATE UNIQUE INDEX epoch_blocks_in_order ON epoch_blocks (subject, first);

CREATE INDEX epoch_blocks_late ON epoch_blocks (subject, last_late) WHERE last_late NOT NULL;

-- `id` is batch << 28 | subject, so a batch is one append.
CREATE TABLE epoch_log (
    id INTEGER PRIMARY KEY,
    batches_back INTEGER NOT NULL,
    newest INTEGER NOT NULL,
    final_through INTEGER NOT NULL,
    sleep INTEGER NOT NULL,
    rest INTEGER NOT NULL,
    warming_up INTEGER NOT NULL,
    binned_through INTEGER NOT NULL,
    deadline REAL,
    head BLOB,
    logged INTEGER NOT NULL,
    first_batch INTEGER NOT NULL,
    epochs BLOB NOT NULL,
    finals BLOB NOT NULL,
    extras BLOB NOT NULL
);

ALTER TABLE progress ADD COLUMN last_batch INTEGER NOT NULL DEFAULT 0;

ALTER TABLE progress ADD COLUMN first_batch INTEGER NOT NULL DEFAULT 0;

ALTER TABLE progress ADD COLUMN logged INTEGER NOT NULL DEFAULT 0;
