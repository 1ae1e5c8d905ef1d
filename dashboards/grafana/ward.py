"""The Ward dashboard, for the nurse on duty."""

from grafana_foundation_sdk.builders import dashboard, statetimeline, table

from dashboards.grafana import queries, shared_panels, style, transforms
from dashboards.grafana.queries import IN_SITES
from dashboards.grafana.shared_panels import IDS, WHO

_NIGHT = {
    "date": "Night of",
    "bed_time_local": "To bed",
    "get_up_time_local": "Got up",
    "total_sleep_minutes": "Slept",
    "usual_total_sleep_minutes": "Usually sleeps",
    "waso_minutes": "Awake in the night",
    "usual_waso_minutes": "Usually awake",
    "final": "Status",
    "invalid_reason": "Not reliable because",
}
# A night is stamped 18:00. It is shown until 14:00 two days later, or until a newer one comes.
_RECENT_NIGHTS = "time > now() - 44h"


def ward() -> dashboard.Dashboard:
    return (
        style.page("sleepward-ward", "Ward", "24h")
        .with_variable(shared_panels.sites_picker())
        .with_variable(shared_panels.units_picker())
        .with_panel(shared_panels.service_banner())
        .with_panel(shared_panels.wearables_banner(IN_SITES))
        .with_panel(shared_panels.open_alerts("Open alerts", IN_SITES, by_unit=True).height(8))
        .with_panel(shared_panels.states_now(IN_SITES, whole_ward=True).height(14))
        .with_panel(_away().height(5))
        .with_panel(_last_day().height(16))
        .with_panel(_last_night().height(14))
    )


def _away() -> table.Panel:
    return style.table(
        "Away",
        [queries.names(IN_SITES), queries.in_other_units()],
        [
            *transforms.join_on_resident(),
            transforms.only_watched(),
            transforms.keep("away", "true"),
            transforms.only_chosen_units(),
            transforms.sort("display_name"),
            transforms.show(WHO | IDS),
        ],
        {"Resident": style.link_to_resident()},
        "Nobody",
    ).description("Marked as away, as in hospital. They raise no alert.")


def _last_day() -> statetimeline.Panel:
    text = (
        f'SELECT last("rest_state") AS "rest" FROM "provisional" WHERE {IN_SITES} AND $timeFilter'
        ' GROUP BY time($__interval), "site", "subject" fill(null)'
    )
    targets = [
        queries.rows("rest", text),
        queries.names(IN_SITES, ("label", "unit", "watched")),
        queries.in_other_units(),
    ]
    return (
        style.timeline("Resting and up, last 24 hours", targets, style.REST_WORDS)
        .description("The provisional state at the end of each 10 minutes. A gap is no data.")
        .interval("10m")
        .max_data_points(150)
        .transformations(
            [
                transforms.without_time("names"),
                transforms.without_time("elsewhere"),
                transforms.merge(),
                transforms.only_chosen_units(),
                transforms.only_watched(),
                transforms.keep("Time", r"\d+"),
                *transforms.pivot("Time", "label", "rest", "time"),
            ]
        )
    )


def _last_night() -> table.Panel:
    text = queries.newest(
        queries.quoted(_NIGHT),
        '"night", "night_provisional"',
        f"{IN_SITES} AND {_RECENT_NIGHTS}",
    )
    values = WHO | _NIGHT
    hours, minutes = style.cells(unit="m", decimals=1), style.cells(unit="suffix:min")
    return style.table(
        "Last night",
        [queries.rows("nights", text), queries.names(IN_SITES), queries.in_other_units()],
        [
            *transforms.join_on_resident(),
            transforms.only_watched(),
            transforms.only_chosen_units(),
            *transforms.final_last(),
            transforms.sort("date"),
            transforms.reduce_each(IDS, values),
            transforms.sort("display_name (last)"),
            transforms.show({f"{name} (last)": heading for name, heading in values.items()} | IDS),
        ],
        {
            "Resident": style.link_to_resident(),
            "Status": style.final_or_provisional(),
            "Slept": hours,
            "Usually sleeps": hours,
            "Awake in the night": minutes,
            "Usually awake": minutes,
        },
        "Nobody to show",
    ).description("Each resident's latest finished night, in the site's own time.")
