"""The Operations dashboard, for whoever keeps the service running."""

from collections.abc import Mapping

from grafana_foundation_sdk.builders import dashboard, stat, table, timeseries
from grafana_foundation_sdk.models.common import GraphDrawStyle, VisibilityMode

from dashboards.grafana import queries, shared_panels, style, transforms
from dashboards.grafana.queries import FRESH_MINUTES, IN_SITES, SERVICE_IS_UP

_PER_MINUTE = 'non_negative_derivative(last("{}"), 1m)'
_ADDED = 'non_negative_difference(last("{}"))'
_WORST = 'max("{}")'


def operations() -> dashboard.Dashboard:
    flow = {"epochs_stored": "Stored", "epochs_final": "Made final"}
    rejects = {
        "messages_rejected": "Messages rejected",
        "epochs_late": "Epochs too late",
        "epochs_clashing": "Epochs clashing",
        "deliveries_refused": "Deliveries refused",
    }
    device_alerts = shared_panels.open_alerts("Device alerts", IN_SITES, "\"category\" = 'device'")
    return (
        style.page("sleepward-operations", "Operations", "6h")
        .with_variable(shared_panels.sites_picker())
        .with_panel(shared_panels.service_banner())
        .with_panel(shared_panels.wearables_banner(IN_SITES))
        .with_panel(_latest("Watched", "subjects"))
        .with_panel(_latest("Silent devices", "devices_silent"))
        .with_panel(_latest("Rejected messages, ever", "messages_rejected"))
        .with_panel(_latest("Waiting to go out", "outbox_entries"))
        .with_panel(_over_time("Epochs a minute", _PER_MINUTE, flow))
        .with_panel(
            _over_time("Rejects", _ADDED, rejects)
            .draw_style(GraphDrawStyle.BARS)
            .description("`sleepward dead-letters` gives the reasons.")
        )
        .with_panel(
            _over_time("Lag to provisional", _WORST, {"provisional_lag_seconds": "Worst"})
            .unit("s")
            .description("From receiving a message to storing its states.")
        )
        .with_panel(
            _over_time("Lag to final", _WORST, {"final_lag_seconds": "Worst"})
            .unit("s")
            .description("From an epoch's end to its final sleep state. A backlog counts too.")
        )
        .with_panel(device_alerts.height(8))
        .with_panel(_quiet().height(8))
    )


def _latest(title: str, field: str) -> stat.Panel:
    text = f'SELECT last("{field}") FROM "service" WHERE {SERVICE_IS_UP}'
    return style.number(title, queries.series(field, text)).span(6)


def _over_time(title: str, formula: str, fields: Mapping[str, str]) -> timeseries.Panel:
    columns = ", ".join(f'{formula.format(field)} AS "{name}"' for field, name in fields.items())
    text = (
        f'SELECT {columns} FROM "service" WHERE $timeFilter GROUP BY time($__interval) fill(none)'
    )
    panel = style.chart(title, [queries.series("service", text)])
    # The service reports about every 10 s. The points show where it did.
    return panel.interval("10s").max_data_points(300).show_points(VisibilityMode.ALWAYS).min(0)


def _quiet() -> table.Panel:
    return style.table(
        f"No reading for {FRESH_MINUTES} minutes",
        [queries.states_now(IN_SITES), queries.names(IN_SITES)],
        [
            *transforms.join_on_resident(),
            transforms.only_watched(),
            transforms.drop("away", "true"),
            transforms.drop("state", "sleep|wake|off_wrist"),
            transforms.sort("display_name"),
            transforms.show(shared_panels.WHO | shared_panels.IDS),
        ],
        {"Resident": style.link_to_resident()},
        "Nobody",
    ).description(
        "Or the newest epoch had no count. A device that reports less often is given its usual"
        " interval too. The alert for a silent device comes later."
    )
