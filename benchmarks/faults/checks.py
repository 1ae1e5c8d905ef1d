"""What must hold after any faults. Each check gives a text for each violation."""

from collections import Counter
from datetime import UTC, datetime

from storage.tables.alerts import list_alerts
from stream_scoring.epochs import STATE_NAMES
from tests.support.maintenance import command
from tests.support.servers import rows_of


def lost_epochs(home):
    """The watches send until the broker has acknowledged, and never again."""
    stored = home.stored()
    for name, epochs in home.recordings.items():
        rows = stored.get(name, {})
        if lost := [e for e in epochs if e.time not in rows or rows[e.time].count != e.count]:
            yield f"{name} lacks {len(lost)} epochs, from {lost[0].time}"
    yield from (f"{name} lacks its epoch" for name in home.low_batteries if name not in stored)


def changed_finals(home):
    for name, number in Counter(name for name, _, _ in home.changed_finals).items():
        yield f"{number} of {name}'s changed"


def finals_unlike_a_files(home):
    def finals(table, epochs):
        rows = rows_of(table)[: len(epochs)]
        return {(row["time"], row["final"], row["rest_final"]) for row in rows}

    for name, epochs in home.recordings.items():
        lines = (
            f"{datetime.fromtimestamp(e.time, UTC).isoformat()},{e.count},{e.off_wrist}\n"
            for e in epochs
        )
        path = home.folder / f"{name}.csv"
        path.write_text("time,count,off_wrist\n" + "".join(lines).replace("None", ""))
        expected = finals(command("score", path).stdout, epochs)
        assert len(expected) == len(epochs)
        exported = command("export", "--subject", name, "--data", home.service.data).stdout
        if wrong := expected - finals(exported, epochs):
            yield f"{len(wrong)} of {name}'s differ, from {min(wrong)[0]}"


def announced_alerts(home):
    return [alert for alert in home.read(list_alerts) if not alert.from_history]


def undelivered_alerts(home):
    told = {notice["alert"]["id"]: notice["alert"] for notice in home.notices()}
    low = Counter(alert["subject"] for alert in told.values() if alert["kind"] == "battery_low")
    yield from (
        f"{low[name]} alerts came for {name}" for name in home.low_batteries if low[name] != 1
    )
    for alert in announced_alerts(home):
        # One that has changed meanwhile may rightly have been passed over.
        if alert.id not in told and not alert.revision:
            yield f"{alert.kind} of {alert.subject} is in the journal only"


def points_unlike_the_journal(home):
    query = "SELECT subject, state FROM final"
    points = {(p["subject"], p["time"], p["state"]) for p in home.influx.query(query)}
    finals = {
        (name, row.time, STATE_NAMES[row.final])
        for name, rows in home.stored().items()
        for row in rows.values()
        if row.final is not None
    }
    if points != finals:
        yield f"{len(finals - points)} are missing, and {len(points - finals)} are wrong"


def has_caught_up(home):
    stored = home.stored()
    lasts = (stored.get(name, {}).get(epochs[-1].time) for name, epochs in home.recordings.items())
    if not all(row and None not in (row.final, row.rest_final) for row in lasts):
        return False
    pending = lost_epochs, undelivered_alerts, points_unlike_the_journal
    return home.service.is_idle() and not any(any(check(home)) for check in pending)


CHECKS = {
    "nothing acknowledged is lost": lost_epochs,
    "no final changes": changed_finals,
    "finals equal those of `sleepward score`": finals_unlike_a_files,
    "every alert is delivered": undelivered_alerts,
    "InfluxDB has the journal's finals": points_unlike_the_journal,
    "/healthz shows each lasting fault": lambda home: home.hidden_faults,
}


def violations(home):
    return {name: list(check(home)) for name, check in CHECKS.items()}
