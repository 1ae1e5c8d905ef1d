"""The Resident dashboard: one person's days and nights."""

from grafana_foundation_sdk.builders import dashboard, statetimeline, table, timeseries
from grafana_foundation_sdk.models.common import GraphDrawStyle, VisibilityMode

from dashboards.grafana import queries, shared_panels, style, transforms
from dashboards.grafana.queries import THIS_RESIDENT

_WHERE = f"WHERE {THIS_RESIDENT} AND $timeFilter"
_LONGEST_EPOCH_MS = 120_000
_LONGEST_DAY_MS = 25 * 3_600_000

_NIGHT = {
    "bed_time_local": "To bed",
    "get_up_time_local": "Got up",
    "total_sleep_minutes": "Slept (min)",
    "waso_minutes": "Awake in the night (min)",
    "latency_minutes": "Time to fall asleep (min)",
    "efficiency_percent": "Efficiency (%)",
    "awakenings": "Awakenings",
    "nap_minutes": "Naps (min)",
    "coverage_percent": "Worn (%)",
    "final": "Status",
    "invalid_reason": "Not reliable because",
}
_STRENGTH = (
    '"interdaily_stability" AS "Interdaily stability",'
    ' "intradaily_variability" AS "Intradaily variability",'
    ' "relative_amplitude" AS "Relative amplitude"'
)
_REGULARITY = (
    '"sleep_regularity_index" AS "Sleep regularity index", "coverage_percent" AS "Worn (%)"'
)
_ACTIVITY = '"m10_counts" AS "Most active 10 h", "l5_counts" AS "Least active 5 h"'


def resident() -> dashboard.Dashboard:
    return (
        style.page(style.RESIDENT_UID, "Resident", "14d")
        .with_variable(shared_panels.site_picker())
        .with_variable(shared_panels.resident_picker())
        .annotation(_alert_marks())
        .annotation(_field_marks("Events", "green", "event", "kind_name"))
        .annotation(_field_marks("Away", "blue", "away", "text"))
        .with_panel(shared_panels.service_banner())
        .with_panel(shared_panels.wearables_banner(THIS_RESIDENT, queries.STATES))
        .with_panel(shared_panels.states_now(THIS_RESIDENT, whole_ward=False).height(4))
        .with_panel(shared_panels.open_alerts("Open alerts", THIS_RESIDENT).height(5))
        .with_panel(_tonight().height(7))
        .with_panel(_actogram().height(18))
        .with_panel(_events().height(5))
        .with_panel(_nights().height(12))
        .with_panel(_sleep_per_night().span(24))
        .with_panel(_trend("Strength of the daily rhythm", _STRENGTH))
        .with_panel(_trend("Regularity of sleep", _REGULARITY))
        .with_panel(_trend("Activity (counts a minute)", _ACTIVITY))
        .with_panel(_timing())
    )


def _alert_marks() -> dashboard.AnnotationQuery:
    text = f'SELECT "message", "kind" FROM "alert" {_WHERE} AND "revision" = 0'
    return _marks("Alerts", "red", text, textColumn="message", titleColumn="alert.kind")


def _field_marks(name: str, colour: str, source: str, field: str) -> dashboard.AnnotationQuery:
    return _marks(name, colour, f'SELECT "{field}" FROM "{source}" {_WHERE}', textColumn=field)


def _marks(name: str, colour: str, text: str, **columns: str) -> dashboard.AnnotationQuery:
    """Grafana shows a mark's text as HTML, so it must hold nothing that staff have typed."""
    target = queries.Query(name.lower(), text, fromAnnotations=True, **columns)
    marks = dashboard.AnnotationQuery().name(name).datasource(queries.DATASOURCE)
    return marks.icon_color(colour).target(target)


def _tonight() -> statetimeline.Panel:
    tracks = {
        "Sleep, provisional": ("provisional", "state"),
        "Sleep, final": ("final", "state"),
        "Rest, provisional": ("provisional", "rest_state"),
        "Rest, final": ("rest_final", "state"),
    }
    targets = [
        queries.series(
            f"{source}_{field}",
            f'SELECT last("{field}") FROM "{source}" {_WHERE} GROUP BY time(1m) fill(none)',
            name,
        )
        for name, (source, field) in tracks.items()
    ]
    return (
        style.timeline("Today and tonight", targets, {**style.SLEEP_WORDS, **style.REST_WORDS})
        .description("A provisional state is given at once. The final one also uses what followed.")
        .time_from("24h")
        # Otherwise the last state would be drawn on through every gap, and up to now.
        .insert_nulls(_LONGEST_EPOCH_MS)
    )


def _actogram() -> table.Panel:
    """A table, since a heatmap has no room for its hours, and takes a drag for a span of 1970.

    Grafana draws no column narrower than 50 px, which leaves no room to plot each day twice.
    """
    hour, source = '"hour" - "hour" % 1', f'FROM "activity" {_WHERE}'
    evening = f'SELECT "day", {hour} AS "column", "act" {source} AND "hour" >= 12'
    morning = f'SELECT "prev_day" AS "day", {hour} + 24 AS "column", "act" {source} AND "hour" < 12'
    headings = {str(hour): f"{hour % 24:02}" for hour in range(12, 36)}
    headings |= dict.fromkeys(transforms.pivot_row_names("day", "column"), "Night of")
    panel = style.table(
        "Actogram",
        [queries.rows("evening", evening), queries.rows("morning", morning)],
        [
            transforms.merge(),
            *transforms.pivot("day", "column", "act", None, "mean"),
            transforms.rename(headings),
        ],
        {"Night of": [style.Property("custom.width", 100)]},
        "No readings in this period",
    )
    hours = [*style.shaded_cells(), style.Property("custom.minWidth", 50)]
    return panel.override_by_field_type("number", hours).description(
        "Mean counts a minute in each hour of the site's clock, from noon to noon. A dash is off"
        " the wrist or no data."
    )


def _events() -> table.Panel:
    columns = {"time_local": "When", "kind_name": "Event", "note": "Note"}
    return style.table(
        "Events",
        [queries.rows("events", f'SELECT {queries.quoted(columns)} FROM "event" {_WHERE}')],
        [transforms.sort("Time", descending=True), transforms.show(columns)],
        {"Note": [style.Property("custom.wrapText", True)]},
        "None in this period",
    ).description("Sleepward's own page records them, and compares the nights before and after.")


def _nights() -> table.Panel:
    columns = queries.quoted(["date", *_NIGHT])
    text = f'SELECT {columns} FROM "night", "night_provisional" {_WHERE}'
    return style.table(
        "Nights",
        [queries.rows("nights", text)],
        [
            *transforms.final_last(),
            transforms.reduce_each(["date"], _NIGHT),
            transforms.sort("date", descending=True),
            transforms.show({"date": "Night of"} | {f"{n} (last)": h for n, h in _NIGHT.items()}),
        ],
        {
            "Status": style.final_or_provisional(),
            "Efficiency (%)": style.cells(decimals=0),
            "Worn (%)": style.cells(decimals=0),
        },
        "No finished night in this period",
    )


def _daily(title: str, text: str) -> timeseries.Panel:
    panel = style.chart(title, [queries.series("days", text)])
    return panel.show_points(VisibilityMode.ALWAYS).insert_nulls(_LONGEST_DAY_MS)


def _sleep_per_night() -> timeseries.Panel:
    text = (
        'SELECT "total_sleep_minutes" AS "Slept", "usual_total_sleep_minutes" AS "Usually sleeps",'
        ' "waso_minutes" AS "Awake in the night", "nap_minutes" AS "Naps"'
        f' FROM "night" {_WHERE} AND "valid" = true'
    )
    panel = _daily("Sleep, night by night", text).unit("m").min(0)
    return panel.description("Final nights. One that is not reliable leaves a gap.")


def _trend(title: str, columns: str) -> timeseries.Panel:
    panel = _daily(title, f'SELECT {columns} FROM "rhythm" {_WHERE}')
    return panel.description("Each point covers the seven days that end on its day.")


def _timing() -> timeseries.Panel:
    columns = (
        '"l5_onset_clock_minutes" / 60.0 AS "Least active 5 h begin",'
        ' "m10_onset_clock_minutes" / 60.0 AS "Most active 10 h begin",'
        ' "acrophase_clock_minutes" / 60.0 AS "Peak of activity"'
    )
    # Points, since a line from 23:50 to 00:10 would cross the whole day.
    panel = _trend("Timing (hour of the day)", columns).draw_style(GraphDrawStyle.POINTS)
    return panel.min(0).max(24).decimals(1)
