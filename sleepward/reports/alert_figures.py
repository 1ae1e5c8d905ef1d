"""A manager's figures: alerts by kind, the time to answer them, and the share of false alarms."""

import math
import statistics
from collections import defaultdict
from collections.abc import Mapping, Sequence

from sleepward.reports.views import Json, check_place, iso
from sleepward.runtime.context import ReadTransaction
from storage.queries.answers import Answer, first_answers
from storage.tables.alert_notes import Outcome, notes_of, outcome_of
from storage.tables.alerts import raised_since
from stream_scoring.daily.alerts import Alert
from stream_scoring.daily.clock import DAY, MINUTE

MAX_DAYS = 366


def alert_figures(tx: ReadTransaction, site: str, unit: str, days: int) -> Json:
    """Alerts from history are left out, since nobody was told of them."""
    check_place(tx, site, unit)
    since = tx.time - days * DAY
    alerts = [alert for alert in raised_since(tx.db, site, unit, since) if not alert.from_history]
    ids = [alert.id for alert in alerts]
    answers = first_answers(tx.db, ids)
    outcomes = {key: outcome_of(notes) for key, notes in notes_of(tx.db, ids).items()}
    by_kind: defaultdict[str, list[Alert]] = defaultdict(list)
    for alert in alerts:
        by_kind[alert.kind].append(alert)
    return {
        "site": site,
        "unit": unit or None,
        "since": iso(tx, site, since),
        "until": iso(tx, site, tx.time),
        "all": _figures(alerts, answers, outcomes),
        "urgent": _figures([a for a in alerts if a.severity == "urgent"], answers, outcomes),
        "kinds": [
            {"kind": kind} | _figures(own, answers, outcomes)
            for kind, own in sorted(by_kind.items(), key=lambda item: (-len(item[1]), item[0]))
        ],
    }


def _figures(
    alerts: Sequence[Alert], answers: Mapping[str, Answer], outcomes: Mapping[str, Outcome | None]
) -> Json:
    waits = sorted(answers[a.id].waited_seconds / MINUTE for a in alerts if a.id in answers)
    judged = [outcome for alert in alerts if (outcome := outcomes.get(alert.id))]
    false_alarms = judged.count("false_alarm")
    unanswered = [alert for alert in alerts if alert.id not in answers]
    ended = sum(alert.state == "resolved" for alert in unanswered)
    return {
        "alerts": len(alerts),
        "answered": len(waits),
        "ended_unanswered": ended,
        "still_unanswered": len(unanswered) - ended,
        "median_answer_minutes": round(statistics.median(waits), 1) if waits else None,
        "p90_answer_minutes": round(waits[math.ceil(0.9 * len(waits)) - 1], 1) if waits else None,
        "with_outcome": len(judged),
        "false_alarms": false_alarms,
        # Of those with an outcome: an alert that nobody judged is not known to be true.
        "false_alarm_percent": round(100 * false_alarms / len(judged), 1) if judged else None,
    }
