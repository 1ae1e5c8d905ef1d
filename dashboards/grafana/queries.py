"""InfluxQL that 1.x, 2.x and 3 all accept, as Grafana targets.

Variables are interpolated only into regular expressions, where Grafana escapes them.
"""

from collections.abc import Iterable
from typing import Any

from grafana_foundation_sdk.cog.builder import Builder
from grafana_foundation_sdk.cog.runtime import UnknownDataquery
from grafana_foundation_sdk.cog.variants import Dataquery
from grafana_foundation_sdk.models.common import DataSourceRef

DATASOURCE = DataSourceRef(type_val="influxdb", uid="sleepward-influxdb")

IN_SITES = '"site" =~ /^${site:regex}$/'
THIS_RESIDENT = IN_SITES + ' AND "subject" =~ /^${subject:regex}$/'

# An epoch older than this is not shown as the present state.
FRESH_MINUTES = 15
FRESH = f"time > now() - {FRESH_MINUTES}m"
# A device that reports at long intervals has its newest states stamped with the next report's time.
STATES = '"provisional", "buffered_state"'
# The service repeats names and unresolved alerts every day.
STANDING = "time > now() - 3d"
SERVICE_IS_UP = "time > now() - 2m"
_ABOUT_SUBJECT = ("display_name", "room", "unit", "watched", "away")


class Query(Builder[Dataquery]):
    """The SDK has no builder for InfluxDB."""

    def __init__(self, ref: str, text: str, **options: Any) -> None:
        self._target = {"refId": ref, "rawQuery": True, "query": text, **options}

    def build(self) -> Dataquery:
        return UnknownDataquery({"datasource": DATASOURCE.to_json(), **self._target})


def rows(ref: str, text: str) -> Query:
    return Query(ref, text, resultFormat="table")


def series(ref: str, text: str, name: str = "$col") -> Query:
    return Query(ref, text, resultFormat="time_series", alias=name)


def quoted(names: Iterable[str]) -> str:
    return ", ".join(f'"{name}"' for name in names)


def newest(columns: str, source: str, where: str, per: str = '"site", "subject"') -> str:
    """Each series' newest point, whole. last() would fill its empty fields from older points."""
    return f"SELECT {columns} FROM {source} WHERE {where} GROUP BY {per} ORDER BY time DESC LIMIT 1"


def names(where: str, fields: Iterable[str] = _ABOUT_SUBJECT) -> Query:
    return rows("names", newest(quoted(fields), '"subject"', f"{where} AND {STANDING}"))


def states_now(where: str) -> Query:
    columns = '"state", "rest_state", "as_of" * 1000 AS "as_of"'
    return rows("now", newest(columns, STATES, f"{where} AND {FRESH}"))


def in_other_units() -> Query:
    """Who to hide. Asking who to show would also hide the alerts of anyone whose name is lost.

    It may find a unit that someone has left. That row joins none from `names`, so it hides nobody.
    """
    where = f'{IN_SITES} AND {STANDING} AND "unit" !~ /^${{unit:regex}}$/'
    return rows("elsewhere", newest('"unit", "watched" AS "elsewhere"', '"subject"', where))
