CREATE TABLE meta (key TEXT PRIMARY KEY, value) WITHOUT ROWID;

CREATE TABLE counters (name TEXT PRIMARY KEY, value INTEGER NOT NULL) WITHOUT ROWID;

CREATE TABLE subjects (
    key INTEGER PRIMARY KEY AUTOINCREMENT,
    site TEXT NOT NULL,
    id TEXT NOT NULL,
    display_name TEXT,
    room TEXT,
    enrolled INTEGER NOT NULL DEFAULT 0,
    watched INTEGER NOT NULL DEFAULT 1,
    discharged_at INTEGER,
    policy TEXT NOT NULL DEFAULT '{}',
    scorer TEXT,
    rest_scorer TEXT,
    UNIQUE (site, id)
);

CREATE TABLE devices (
    site TEXT NOT NULL,
    id TEXT NOT NULL,
    heard_at INTEGER,
    newest INTEGER,
    live_at REAL,
    battery REAL,
    silent INTEGER NOT NULL DEFAULT 0,
    battery_low INTEGER NOT NULL DEFAULT 0,
    PRIMARY KEY (site, id)
) WITHOUT ROWID;

CREATE TABLE silent_sites (site TEXT PRIMARY KEY) WITHOUT ROWID;

CREATE TABLE assignments (
    site TEXT NOT NULL,
    device TEXT NOT NULL,
    since INTEGER NOT NULL,
    subject INTEGER NOT NULL,
    planned INTEGER NOT NULL,
    PRIMARY KEY (site, device, since)
) WITHOUT ROWID;

CREATE INDEX assignments_by_subject ON assignments (subject);

CREATE INDEX assignments_planned ON assignments (since) WHERE planned;

CREATE TABLE epochs (
    subject INTEGER NOT NULL,
    time INTEGER NOT NULL,
    seconds INTEGER NOT NULL,
    count REAL,
    off_wrist INTEGER,
    marker INTEGER,
    heart_rate REAL,
    light REAL,
    features BLOB,
    provisional INTEGER NOT NULL,
    rest_provisional INTEGER NOT NULL,
    provisional_permille INTEGER,
    rest_provisional_permille INTEGER,
    warming_up INTEGER NOT NULL,
    final INTEGER,
    rest_final INTEGER,
    final_permille INTEGER,
    rest_final_permille INTEGER,
    stage_provisional INTEGER,
    stage_final INTEGER,
    late INTEGER NOT NULL DEFAULT 0,
    PRIMARY KEY (subject, time)
) WITHOUT ROWID;

CREATE TABLE raw_origins (
    site TEXT NOT NULL,
    device TEXT NOT NULL,
    origin REAL NOT NULL,
    PRIMARY KEY (site, device)
) WITHOUT ROWID;

CREATE TABLE raw_chunks (
    site TEXT NOT NULL,
    device TEXT NOT NULL,
    start REAL NOT NULL,
    arrived REAL NOT NULL,
    rate_hz REAL NOT NULL,
    seconds INTEGER NOT NULL,
    axes INTEGER NOT NULL,
    samples BLOB NOT NULL
);

CREATE INDEX raw_chunks_in_order ON raw_chunks (site, device, start, arrived);

CREATE TABLE raw_epochs (
    site TEXT NOT NULL,
    device TEXT NOT NULL,
    time INTEGER NOT NULL,
    seconds INTEGER NOT NULL,
    rate_hz REAL NOT NULL,
    arrived REAL NOT NULL,
    packed BLOB,
    UNIQUE (site, device, time, seconds)
);

CREATE INDEX raw_epochs_by_age ON raw_epochs (arrived);

CREATE TABLE progress (
    subject INTEGER PRIMARY KEY,
    first INTEGER NOT NULL,
    newest INTEGER NOT NULL,
    final_through INTEGER NOT NULL,
    sleep INTEGER NOT NULL,
    rest INTEGER NOT NULL,
    warming_up INTEGER NOT NULL,
    binned_through INTEGER NOT NULL,
    review_final_through INTEGER NOT NULL,
    review_newest INTEGER NOT NULL,
    deadline REAL,
    head BLOB
);

CREATE INDEX progress_to_review ON progress (newest < review_newest, review_final_through)
WHERE final_through >= review_final_through OR newest >= review_newest;

CREATE INDEX progress_by_deadline ON progress (deadline) WHERE deadline IS NOT NULL;

CREATE TABLE streams (subject INTEGER PRIMARY KEY, checkpoint BLOB NOT NULL);

CREATE TABLE monitors (subject INTEGER PRIMARY KEY, checkpoint BLOB NOT NULL);

CREATE TABLE diary (
    subject INTEGER NOT NULL,
    bed_time INTEGER NOT NULL,
    get_up_time INTEGER NOT NULL,
    PRIMARY KEY (subject, bed_time)
) WITHOUT ROWID;

CREATE TABLE nights (
    subject INTEGER NOT NULL,
    date TEXT NOT NULL,
    final INTEGER NOT NULL,
    record TEXT NOT NULL,
    PRIMARY KEY (subject, date, final)
);

CREATE TABLE rhythms (
    subject INTEGER NOT NULL,
    date TEXT NOT NULL,
    record TEXT NOT NULL,
    PRIMARY KEY (subject, date)
);

CREATE TABLE alerts (
    id TEXT PRIMARY KEY,
    site TEXT NOT NULL,
    subject TEXT,
    kind TEXT NOT NULL,
    category TEXT NOT NULL,
    message TEXT NOT NULL,
    raised_at INTEGER NOT NULL,
    changed_at INTEGER NOT NULL,
    state TEXT NOT NULL,
    snoozed_until INTEGER,
    revision INTEGER NOT NULL,
    from_history INTEGER NOT NULL
);

CREATE INDEX alerts_by_subject ON alerts (site, subject, kind, changed_at);

CREATE INDEX alerts_unresolved ON alerts (snoozed_until) WHERE state != 'resolved';

CREATE TABLE outbox (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    channel TEXT NOT NULL,
    not_before INTEGER NOT NULL,
    payload BLOB NOT NULL
);

CREATE INDEX outbox_by_channel ON outbox (channel, id, not_before);

CREATE TABLE queues (
    topic TEXT PRIMARY KEY,
    turn INTEGER NOT NULL,
    messages INTEGER NOT NULL,
    bytes INTEGER NOT NULL,
    pieces_done INTEGER NOT NULL
) WITHOUT ROWID;

CREATE INDEX queues_by_turn ON queues (turn);

CREATE TABLE queued_messages (
    id INTEGER PRIMARY KEY,
    topic TEXT NOT NULL,
    received_at REAL NOT NULL,
    weight INTEGER NOT NULL,
    pieces INTEGER NOT NULL,
    payload BLOB NOT NULL
);

CREATE INDEX queued_messages_by_topic ON queued_messages (topic);

CREATE TABLE held_messages (id INTEGER PRIMARY KEY, topic TEXT NOT NULL, payload BLOB NOT NULL);

CREATE INDEX held_messages_by_topic ON held_messages (topic);

CREATE TABLE dead_letters (
    id INTEGER PRIMARY KEY,
    received_at INTEGER NOT NULL,
    source TEXT NOT NULL,
    reason TEXT NOT NULL,
    size INTEGER NOT NULL,
    payload BLOB NOT NULL
);
