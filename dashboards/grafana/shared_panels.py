"""Panels and pickers that appear on more than one dashboard."""

from grafana_foundation_sdk.builders import dashboard, stat, table
from grafana_foundation_sdk.models.dashboard import VariableOption, VariableRefresh, VariableSort

from dashboards.grafana import queries, style, transforms
from dashboards.grafana.queries import FRESH, FRESH_MINUTES, SERVICE_IS_UP, STANDING

WHO = {"display_name": "Resident", "room": "Room", "unit": "Unit"}
IDS = {"site": "Site", "subject": "ID"}

_ALERT_WORDS = {
    "open": ("New", "red"),
    "acknowledged": ("Seen", style.PLAIN),
    "snoozed": ("Snoozed", style.PLAIN),
}
_SEVERITY_WORDS = {
    "urgent": ("Urgent", "dark-red"),
    "warning": ("Warning", "orange"),
    "notice": ("Notice", style.PLAIN),
}
_PRESENCE_WORDS = {"true": ("Away", "blue"), "false": ("Here", style.PLAIN)}


def _picker(
    name: str, label: str, where: str, pattern: str, field: str = "label"
) -> dashboard.QueryVariable:
    # Not SHOW TAG VALUES: it gives no names, and on InfluxDB 3 it sees only a day.
    text = queries.newest(f'"{field}"', '"subject"', f"{where}time > now() - 90d")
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
    return _any_or_all(site_picker())


def units_picker() -> dashboard.QueryVariable:
    return _any_or_all(_picker("unit", "Unit", f"{queries.IN_SITES} AND ", "/(.+)/", "unit"))


def _any_or_all(picker: dashboard.QueryVariable) -> dashboard.QueryVariable:
    everything = VariableOption(text="All", value="$__all")
    return picker.multi(True).include_all(True).all_value(".*").current(everything)


def resident_picker() -> dashboard.QueryVariable:
    pattern = r"/^(?<text>.*\/(?<value>[\w-]+))$/"
    return _picker("subject", "Resident", f"{queries.IN_SITES} AND ", pattern)


def service_banner() -> stat.Panel:
    text = f'SELECT count("subjects") FROM "service" WHERE {SERVICE_IS_UP}'
    bad = "OUT OF DATE: nothing from Sleepward for 2 min"
    return style.banner("Sleepward", queries.series("service", text), "Running", bad).span(12)


def wearables_banner(where: str, source: str = '"provisional"') -> stat.Panel:
    """For a ward, buffered states do not count: one hourly device would hide a failed network."""
    text = (
        f'SELECT count("state") FROM {source} WHERE {where} AND {FRESH} AND "state" != \'missing\''
    )
    bad = f"NO READINGS for {FRESH_MINUTES} min"
    query = queries.rows("readings", text)
    return style.banner("Wearables", query, "Readings are arriving", bad).span(12)


def states_now(where: str, *, whole_ward: bool) -> table.Panel:
    """A ward's table leaves out whoever is away, discharged or in another unit."""
    values = WHO | {"state": "Sleep", "rest_state": "Rest", "as_of": "As of"}
    values |= {} if whole_ward else {"away": "Presence"}
    here = [
        transforms.only_watched(),
        transforms.drop("away", "true"),
        transforms.only_chosen_units(),
    ]
    return style.table(
        "Now",
        [queries.states_now(where), queries.names(where), *[queries.in_other_units()] * whole_ward],
        [
            *transforms.join_on_resident(),
            *(here if whole_ward else []),
            # A live state has no `as_of`, so it comes last, and replaces a buffered one.
            transforms.sort("as_of", descending=True),
            transforms.reduce_each(IDS, values),
            transforms.sort("subject"),
            transforms.sort("display_name (last)"),
            transforms.show({f"{name} (last)": heading for name, heading in values.items()} | IDS),
        ],
        {
            "Resident": style.link_to_resident(),
            "Sleep": style.coloured_cells(style.SLEEP_WORDS, (style.NO_RECENT_DATA, "red")),
            "Rest": style.coloured_cells(style.REST_WORDS, ("-", style.PLAIN)),
            "As of": style.cells(unit="time:HH:mm"),
            "Presence": style.coloured_cells(_PRESENCE_WORDS),
        },
        "Nobody to show",
    ).description(
        f"The newest provisional states, if at most {FRESH_MINUTES} minutes old. Those of a device"
        " that reports less often have a time, and stay until its next report is that late."
    )


def open_alerts(title: str, where: str, only: str = "", *, by_unit: bool = False) -> table.Panel:
    """`only` is a further condition on the alerts' tags."""
    text = queries.newest(
        '"state", "severity", "severity_rank", "message", "raised_at" * 1000 AS "raised"',
        '"alert_state"',
        " AND ".join(filter(None, (where, only, STANDING))),
        per='"site", "subject", "kind"',
    )
    return style.table(
        title,
        [queries.rows("alerts", text), queries.names(where), *[queries.in_other_units()] * by_unit],
        [
            *transforms.join_on_resident(),
            *[transforms.only_chosen_units()] * by_unit,
            # Not in the query, which would then find the point before the one that resolved it.
            transforms.keep("state", "|".join(_ALERT_WORDS)),
            transforms.sort("raised", descending=True),
            transforms.sort("severity_rank", descending=True),
            transforms.show(
                {
                    "severity": "Severity",
                    "state": "Alert",
                    **WHO,
                    "message": "What",
                    "raised": "Since",
                    **IDS,
                }
            ),
        ],
        {
            "Severity": [
                *style.coloured_cells(_SEVERITY_WORDS),
                style.Property("custom.width", 100),
            ],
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
    ).description(
        "Urgent first, then newest. Acknowledge or snooze an alert on Sleepward's own page."
    )
