"""Who first answered each alert and when, from the audit record."""

import json
from collections.abc import Iterable
from typing import NamedTuple

from storage.journal import Db
from storage.tables.subjects import EACH


class Answer(NamedTuple):
    time: int
    who: str
    waited_seconds: int  # since staff were first told, which can be long after `raised_at`


def first_answers(db: Db, alert_ids: Iterable[str]) -> dict[str, Answer]:
    """By alert id. An alert that nobody has answered is left out."""
    rows = db.execute(
        "SELECT a.id, entry.time, entry.who, max(0, entry.time - coalesce(first_at, raised_at))"
        " FROM alerts a LEFT JOIN announcements ON alert = a.id"
        " CROSS JOIN audit entry ON entry.id = (SELECT min(id) FROM audit"
        # The plus drops the column's affinity, which would keep SQLite from using the index.
        " WHERE json_extract(detail, '$.alert') = +a.id"
        " AND action IN ('alert.acknowledge', 'alert.snooze', 'alert.resolve'))"
        f" WHERE a.id IN {EACH}",
        (json.dumps(list(alert_ids)),),
    )
    return {alert_id: Answer(*answer) for alert_id, *answer in rows}


def escalations(db: Db, alert_id: str) -> list[str]:
    """The targets that the alert was escalated to, in order."""
    rows = db.execute(
        "SELECT json_extract(detail, '$.target') FROM audit"
        " WHERE json_extract(detail, '$.alert') = ? AND action = 'alert.escalate' ORDER BY id",
        (alert_id,),
    )
    return list(dict.fromkeys(target for (target,) in rows))
