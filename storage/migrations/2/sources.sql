CREATE TABLE counter_readings (
    site TEXT NOT NULL,
    device TEXT NOT NULL,
    time INTEGER NOT NULL,
    seconds INTEGER NOT NULL,
    arrived REAL NOT NULL,
    epoch TEXT NOT NULL,
    PRIMARY KEY (site, device, time, seconds)
) WITHOUT ROWID;

CREATE INDEX counter_readings_by_age ON counter_readings (site, device, arrived);
