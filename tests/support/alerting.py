"""Alerts of a test's choosing, on a `Ward`."""

from sleepward.alerts import lifecycle
from sleepward.alerts.notes import NewNote
from sleepward.residents import staff_actions
from storage.tables.alerts import latest_alert
from storage.tables.subjects import find_subject
from stream_scoring.daily.records import Finding


def raise_alert(ward, resident, kind="no_movement", severity="urgent", category="live", ago=0):
    """Returns its id. Without a resident it is about the whole site."""
    with ward.context.write() as tx:
        subject = resident and find_subject(tx.db, resident)
        finding = Finding(kind, category, ward.now - ago, f"About {kind}.", severity)
        lifecycle.open_alert(tx, "oak", subject, finding)
        return latest_alert(tx.db, "oak", resident, kind).id


def answer(ward, alert_id, action="acknowledge", who="nina", minutes=60, **note):
    with ward.context.write() as tx:
        staff_actions.answer_alert(tx, who, alert_id, action, minutes, NewNote(**note))
