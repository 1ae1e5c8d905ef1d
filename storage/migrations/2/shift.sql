CREATE TABLE alert_notes (
    id INTEGER PRIMARY KEY,
    alert TEXT NOT NULL,
    site TEXT NOT NULL,
    time INTEGER NOT NULL,
    who TEXT NOT NULL,
    note TEXT,
    outcome TEXT
);

CREATE INDEX alert_notes_by_alert ON alert_notes (alert);

CREATE INDEX alert_notes_by_time ON alert_notes (site, time);

-- `unanswered_since` and `due` are on the uptime clock, and NULL unless the alert is escalating.
CREATE TABLE announcements (
    alert TEXT PRIMARY KEY,
    site TEXT NOT NULL,
    first_at INTEGER NOT NULL,
    unanswered_since REAL,
    due REAL,
    repeats INTEGER NOT NULL DEFAULT 0,
    escalated_to TEXT NOT NULL DEFAULT '[]'
);

CREATE INDEX announcements_due ON announcements (due) WHERE due IS NOT NULL;

INSERT INTO announcements (alert, site, first_at, unanswered_since, due)
SELECT id, site, raised_at, uptime, uptime
FROM alerts, (SELECT coalesce((SELECT value FROM meta WHERE key = 'uptime'), 0) AS uptime)
WHERE state = 'open' AND severity = 'urgent' AND NOT from_history;
