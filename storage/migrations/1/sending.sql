-- Kept by triggers, so that asking how full the outbox is costs the same however full it is.
CREATE TABLE outbox_totals (
    channel TEXT PRIMARY KEY,
    entries INTEGER NOT NULL,
    bytes INTEGER NOT NULL,
    dropped INTEGER NOT NULL DEFAULT 0,
    unwanted_since REAL
) WITHOUT ROWID;

CREATE TRIGGER outbox_added AFTER INSERT ON outbox BEGIN
    INSERT INTO outbox_totals (channel, entries, bytes) VALUES (new.channel, 1, length(new.payload))
    ON CONFLICT DO UPDATE SET entries = entries + 1, bytes = bytes + excluded.bytes; END;

CREATE TRIGGER outbox_removed AFTER DELETE ON outbox BEGIN
    UPDATE outbox_totals SET entries = entries - 1, bytes = bytes - length(old.payload)
    WHERE channel = old.channel; END;

CREATE TRIGGER outbox_rewritten AFTER UPDATE OF payload ON outbox BEGIN
    UPDATE outbox_totals SET bytes = bytes + length(new.payload) - length(old.payload)
    WHERE channel = old.channel; END;
