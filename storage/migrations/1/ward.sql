CREATE INDEX alerts_newest ON alerts (raised_at DESC, id);

CREATE INDEX alerts_unresolved_newest ON alerts (raised_at DESC, id) WHERE state != 'resolved';

CREATE INDEX alerts_unresolved_by_subject ON alerts (site, subject) WHERE state != 'resolved';

CREATE INDEX alerts_of_whole_sites ON alerts (site, id) WHERE subject IS NULL AND state != 'resolved';

CREATE INDEX alerts_by_need ON alerts (state != 'open', category != 'live', category != 'rhythm', site, subject) WHERE state != 'resolved';
