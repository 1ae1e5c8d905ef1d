"""Panels and pickers that appear on more than one dashboard."""

from grafana_foundation_sdk.builders import dashboard, stat, table
from grafana_foundation_sdk.models.dashboard import VariableOption, VariableRefresh, VariableSort

from dashboards.grafana import queries, style, transforms
from dashboards.grafana.queries import FRESH, FRESH_MINUTES, SERVICE_IS_UP, STANDING

WHO = {"display_name": "Resident", "room": "Room"}
IDS = {"site": "Site", "subject": "ID"}

_ALERT_WORDS = {
    "open": ("New", "red"),
    "acknowledged": ("Seen", style.PLAIN),
    "snoozed": ("Snoozed", style.PLAIN),
}


def _picker(name: str, label: str, where: str, pattern: str) -> dashboard.QueryVariable:
    # Not SHOW TAG VALUES: it gives no names, and on InfluxDB 3 it sees only a day.
    text = queries.newest('"label"', '"subject"', f"{where}time > now() - 90d")
    return (
        dashboard.QueryVariable(name)
        .label(label)
        .datasource(queries.DATASOURCE)
        .query({"refId": name, "query": text})
        .regex(pattern)
        .refresh(VariableRefresh.ON_DASHBOARD_LOAD)
        .sort(VariableSort.ALPHABETICAL_CASE_INSENSITIVE_ASC)
    )


def site_picker() -> dashboard.QueryVariable:
    return _picker("site", "Site", "", r"/ ([\w-]+)\/[\w-]+$/")


def sites_picker() -> dashboard.QueryVariable:
    everything = VariableOption(text="All", value="$__all")
    return site_picker().multi(True).include_all(True).all_value(".*").current(everything)


def resident_picker() -> dashboard.QueryVariable:
    pattern = r"/^(?<text>.*\/(?<value>[\w-]+))$/"
    return _picker("subject", "Resident", f"{queries.IN_SITES} AND ", pattern)


def service_banner() -> stat.Panel:
    text = f'SELECT count("subjects") FROM "service" WHERE {SERVICE_IS_UP}'
    bad = "OUT OF DATE: nothing from Sleepward for 2 min"
    return style.banner("Sleepward", queries.series("service", text), "Running", bad).span(12)


def wearables_banner(where: str) -> stat.Panel:
    text = (
        f'SELECT count("state") FROM "provisional" WHERE {where} AND {FRESH}'
        " AND \"state\" != 'missing'"
    )
    bad = f"NO READINGS for {FRESH_MINUTES} min"
    query = queries.series("readings", text)
    return style.banner("Wearables", query, "Readings are arriving", bad).span(12)


def states_now(where: str, *, only_watched: bool) -> table.Panel:
    return style.table(
        "Now",
        [queries.names(where), queries.states_now(where)],
        [
            *transforms.join_on_resident(),
            *([transforms.only_watched()] if only_watched else []),
            transforms.sort("subject"),
            transforms.sort("display_name"),
            transforms.show(WHO | {"state": "Sleep", "rest_state": "Rest"} | IDS),
        ],
        {
            "Resident": style.link_to_resident(),
            "Sleep": style.coloured_cells(style.SLEEP_WORDS, (style.NO_RECENT_DATA, "red")),
            "Rest": style.coloured_cells(style.REST_WORDS, ("-", style.PLAIN)),
        },
        "Nobody to show",
    ).description(f"The newest provisional states, if at most {FRESH_MINUTES} minutes old.")


def open_alerts(title: str, where: str, only: str = "") -> table.Panel:
    """`only` is a further condition on the alerts' tags."""
    text = queries.newest(
        '"state", "message", "raised_at" * 1000 AS "raised"',
        '"alert_state"',
        " AND ".join(filter(None, (where, only, STANDING))),
        per='"site", "subject", "kind"',
    )
    return style.table(
        title,
        [queries.rows("alerts", text), queries.names(where)],
        [
            *transforms.join_on_resident(),
            # Not in the query, which would then find the point before the one that resolved it.
            transforms.keep("state", "|".join(_ALERT_WORDS)),
            transforms.sort("raised", descending=True),
            transforms.show({"state": "Alert", **WHO, "message": "What", "raised": "Since", **IDS}),
        ],
        {
            "Alert": [*style.coloured_cells(_ALERT_WORDS), style.Property("custom.width", 100)],
            "Resident": style.cells(noValue="Whole site"),
            "What": [
                style.Property("custom.minWidth", 480),
                style.Property("custom.wrapText", True),
            ],
            "Since": style.cells(unit="time:ddd D MMM HH:mm"),
            "ID": style.link_to_resident(),
        },
        "No open alerts",
    ).description("Newest first. Acknowledge or snooze an alert on Sleepward's own page.")
