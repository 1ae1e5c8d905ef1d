"""The style that all dashboards share. Every colour has a text label too."""

from collections.abc import Mapping
from typing import Any

from grafana_foundation_sdk.builders import common, dashboard, stat, statetimeline, timeseries
from grafana_foundation_sdk.builders import table as tables
from grafana_foundation_sdk.models import common as choices
from grafana_foundation_sdk.models import dashboard as model

from dashboards.grafana.queries import DATASOURCE, Query

TAG = "sleepward"
RESIDENT_UID = "sleepward-resident"
NO_RECENT_DATA = "No recent data"
PLAIN = "transparent"

Words = Mapping[str, tuple[str, str]]
Property = model.DynamicConfigValue

_BACKGROUND = Property("custom.cellOptions", {"type": "color-background", "mode": "basic"})
_NOT_WORN = {"off_wrist": ("Off wrist", "purple"), "missing": ("No data", "#808080")}
SLEEP_WORDS: Words = {"sleep": ("Asleep", "dark-blue"), "wake": ("Awake", "yellow"), **_NOT_WORN}
REST_WORDS: Words = {"rest": ("Resting", "light-blue"), "up": ("Up", "orange"), **_NOT_WORN}


def page(uid: str, title: str, since: str) -> dashboard.Dashboard:
    others = dashboard.DashboardLink("Sleepward").type(model.DashboardLinkType.DASHBOARDS)
    return (
        dashboard.Dashboard(f"Sleepward: {title}")
        .uid(uid)
        .description("Estimates from wrist movement. Sleepward is not a medical device.")
        .tags([TAG])
        .timezone("browser")
        .time(f"now-{since}", "now")
        .refresh("30s")
        .readonly()
        .link(others.tags([TAG]))
    )


def in_words(words: Words, if_empty: tuple[str, str] | None = None) -> list[model.ValueMapping]:
    results = {value: model.ValueMappingResult(*shown) for value, shown in words.items()}
    mappings: list[model.ValueMapping] = [model.ValueMap(options=results)]
    return [*mappings, _when_empty(*if_empty)] if if_empty else mappings


def _when_empty(text: str, colour: str) -> model.ValueMapping:
    result = model.ValueMappingResult(text, colour)
    options = model.DashboardSpecialValueMapOptions(model.SpecialValueMatch.NULL, result)
    return model.SpecialValueMap(options=options)


def cells(**properties: Any) -> list[Property]:
    return [Property(name, value) for name, value in properties.items()]


def coloured_cells(words: Words, if_empty: tuple[str, str] | None = None) -> list[Property]:
    return [*cells(mappings=in_words(words, if_empty)), _BACKGROUND]


def shaded_cells() -> list[Property]:
    """From blue at zero to red at the table's highest. An empty cell must not look like zero."""
    scale = cells(min=0, decimals=0, color={"mode": "continuous-BlYlRd"})
    return [*scale, *cells(mappings=[_when_empty("-", PLAIN)]), _BACKGROUND]


def final_or_provisional() -> list[Property]:
    return cells(mappings=in_words({"1": ("Final", "text"), "0": ("Provisional", "text")}))


def link_to_resident() -> list[Property]:
    ids = "var-site=${__data.fields.site}&var-subject=${__data.fields.subject}"
    return cells(links=[{"title": "Open this resident", "url": f"/d/{RESIDENT_UID}?{ids}"}])


def _one_colour(colour: str) -> dashboard.FieldColor:
    return dashboard.FieldColor().mode(model.FieldColorModeId.FIXED).fixed_color(colour)


def table(
    title: str,
    queries: list[Query],
    transforms: list[model.DataTransformerConfig],
    columns: Mapping[str, list[Property]],
    if_empty: str,
) -> tables.Panel:
    panel = tables.Panel().title(title).datasource(DATASOURCE).targets([*queries]).span(24)
    # The text for an empty table would also fill every empty cell.
    panel.transformations(transforms).no_value(if_empty).override_by_regexp(
        ".*", cells(noValue="-")
    )
    # Otherwise room 007 would be shown as 7.
    panel.override_by_field_type("string", cells(unit="string"))
    for heading, properties in columns.items():
        panel.override_by_name(heading, properties)
    return panel


def number(title: str, query: Query) -> stat.Panel:
    return (
        stat.Panel()
        .title(title)
        .datasource(DATASOURCE)
        .with_target(query)
        .reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]))
        .graph_mode(choices.BigValueGraphMode.NONE)
        .color_scheme(_one_colour("text"))
        .no_value("Unknown")
        .height(3)
    )


def banner(title: str, query: Query, good: str, bad: str) -> stat.Panel:
    """Says `good` while the query counts anything, and `bad`, in red, when it does not."""
    some = model.DashboardRangeMapOptions(1, 1e18, model.ValueMappingResult(good, "green"))
    # Over no rows, InfluxDB 3 before 3.4 counts 0 where the others give nothing.
    none = in_words({"0": (bad, "red")}, if_empty=(bad, "red"))
    return (
        number(title, query)
        .mappings([model.RangeMap(options=some), *none])
        .color_mode(choices.BigValueColorMode.BACKGROUND_SOLID)
        .color_scheme(_one_colour("red"))
        .no_value(bad)
    )


def _legend() -> common.VizLegendOptions:
    legend = common.VizLegendOptions().show_legend(True)
    return legend.display_mode(choices.LegendDisplayMode.LIST)


def chart(title: str, queries: list[Query]) -> timeseries.Panel:
    panel = timeseries.Panel().title(title).datasource(DATASOURCE).targets([*queries])
    return panel.legend(_legend()).height(8).span(12)


def timeline(title: str, queries: list[Query], words: Words) -> statetimeline.Panel:
    return (
        statetimeline.Panel()
        .title(title)
        .datasource(DATASOURCE)
        .targets([*queries])
        .mappings(in_words(words))
        # Left to colour by thresholds, the panel would ignore the mappings.
        .color_scheme(_one_colour(PLAIN))
        .merge_values(True)
        .show_value(choices.VisibilityMode.AUTO)
        .legend(_legend())
        .span(24)
    )
