ALTER TABLE alerts ADD COLUMN severity TEXT NOT NULL DEFAULT 'warning';

ALTER TABLE alerts ADD COLUMN provisional INTEGER NOT NULL DEFAULT 0;

ALTER TABLE alerts ADD COLUMN withdrawn INTEGER NOT NULL DEFAULT 0;

ALTER TABLE alerts ADD COLUMN updates TEXT NOT NULL DEFAULT '[]';

UPDATE alerts SET severity = 'urgent' WHERE kind = 'site_silent';

DROP INDEX alerts_by_need;

CREATE INDEX alerts_by_need ON alerts (
    state != 'open', severity != 'urgent', severity = 'notice',
    category != 'live', category != 'rhythm', site, subject
) WHERE state != 'resolved';
