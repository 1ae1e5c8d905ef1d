"""Grafana's transformations, named by effect. Grafana silently skips one that cannot apply."""

from collections.abc import Iterable, Mapping
from typing import Any

from grafana_foundation_sdk.models.dashboard import DataTransformerConfig as Step
from grafana_foundation_sdk.models.dashboard import MatcherConfig


def _step(name: str, **options: Any) -> Step:
    return Step(id_val=name, options=options)


def merge() -> Step:
    """Joins the queries' rows on the columns that they all have."""
    return _step("merge")


def without_time(query: str | None = None) -> Step:
    step = _step("filterFieldsByName", exclude={"names": ["Time"]})
    step.filter_val = MatcherConfig(id_val="byRefId", options=query) if query else None
    return step


def join_on_resident() -> list[Step]:
    return [without_time(), merge()]


def keep(column: str, pattern: str) -> Step:
    """Keeps nothing if there is no such column."""
    return _filter("include", column, pattern)


def drop(column: str, pattern: str) -> Step:
    return _filter("exclude", column, pattern)


def _filter(kind: str, column: str, pattern: str) -> Step:
    matcher = {"id": "regex", "options": {"value": f"^({pattern})$"}}
    filters = [{"fieldName": column, "config": matcher}]
    return _step("filterByValue", type=kind, match="all", filters=filters)


def only_watched() -> Step:
    return keep("watched", "true")


def only_chosen_units() -> Step:
    """For a panel with the query `in_other_units`."""
    return drop("elsewhere", "true|false")


def sort(column: str, *, descending: bool = False) -> Step:
    """Stable, so the last sort decides and earlier ones break its ties."""
    return _step("sortBy", sort=[{"field": column, "desc": descending}])


def final_last() -> list[Step]:
    """Makes `final` 0 or 1 and sorts by it. As a boolean, true would come first."""
    return [_convert(["final"], "number"), sort("final")]


def _convert(columns: Iterable[str], kind: str) -> Step:
    conversions = [{"targetField": column, "destinationType": kind} for column in columns]
    return _step("convertFieldType", conversions=conversions)


def reduce_each(keys: Iterable[str], columns: Iterable[str], how: str = "last") -> Step:
    """One row for each key. A column `x` comes out as `x (last)`, or `x (mean)`."""
    fields = {key: {"operation": "groupby", "aggregations": []} for key in keys}
    fields |= {column: {"operation": "aggregate", "aggregations": [how]} for column in columns}
    return _step("groupBy", fields=fields)


def show(headings: Mapping[str, str]) -> Step:
    """Only these columns, in this order, under these headings."""
    return _step(
        "organize",
        includeByName=dict.fromkeys(headings, True),
        indexByName={column: place for place, column in enumerate(headings)},
        renameByName=dict(headings),
    )


def rename(headings: Mapping[str, str]) -> Step:
    return _step("organize", renameByName=dict(headings))


def pivot_row_names(row: str, column: str) -> tuple[str, str]:
    """Versions differ in the name and the type of a pivot's first field."""
    return f"{row}\\{column}", row


def pivot(row: str, column: str, value: str, row_type: str | None, how: str = "last") -> list[Step]:
    """A field for each value of `column`, after a first field that holds `row`, in order."""
    first_field = pivot_row_names(row, column)
    return [
        sort(column),
        # Besides removing repeats, this frees `value` of a display name that every field would get.
        reduce_each([column, row], [value], how),
        _step(
            "groupingToMatrix",
            rowField=row,
            columnField=column,
            valueField=f"{value} ({how})",
            emptyValue="null",
        ),
        *([_convert(first_field, row_type)] if row_type else []),
        *map(sort, first_field),
    ]
