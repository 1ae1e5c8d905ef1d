"""One ward board out of the boards of several partitions."""

import asyncio
import re
import secrets
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from dashboards.ward.rows import Group, Json, alert_order
from dashboards.ward.selection import MAX_ROWS

_NOT_AVAILABLE = {
    "state": "missing",
    "label": "Not available",
    "detail": "the server does not answer",
}


@dataclass
class _PartitionBoard:
    version: str = ""
    heading: Json = field(default_factory=dict)
    rows: dict[str, Json] = field(default_factory=dict)  # in order


class MergedBoard:
    """Polls each partition as a page would, and answers pages as one board would."""

    def __init__(self, search: str) -> None:
        self.lock = asyncio.Lock()
        self._words = _folded(search).split()
        self._parts: dict[int, _PartitionBoard] = {}
        self._run = secrets.token_hex(4)
        self._revision = self._order_revision = 0
        self._rows: dict[str, tuple[Json, int]] = {}  # in order, each with its revision
        self._heading: Json = {}

    def __len__(self) -> int:
        return sum(len(part.rows) for part in self._parts.values())

    def version_of(self, partition: int) -> str:
        return self._parts.get(partition, _PartitionBoard()).version

    def update(self, answers: Mapping[int, Json | None]) -> None:
        """None stands for a partition that did not answer. At least one has."""
        rows: list[Json] = []
        for partition, answer in answers.items():
            part = self._parts.setdefault(partition, _PartitionBoard())
            if answer is None:
                rows += map(_without_state, part.rows.values())
                continue
            part.heading, part.version = answer, answer["version"]
            part.rows |= {row["key"]: row for row in answer.pop("rows")}
            if (order := answer.pop("order")) is not None:
                part.rows = {key: part.rows[key] for key in order}
            rows += part.rows.values()
        # The sort is stable, and a site's rows all come from one partition, in order.
        shown = self._those_that_fit(sorted(rows, key=_rank))
        self._revision += 1
        before, self._rows = self._rows, {}
        for row in shown:
            old, revision = before.get(row["key"], (None, 0))
            self._rows[row["key"]] = row, revision if old == row else self._revision
        if list(before) != list(self._rows):
            self._order_revision = self._revision
        self._heading = next(filter(None, answers.values())) | self._merged_heading(rows)

    def changes(self, version: str) -> Json:
        known = re.fullmatch(rf"{self._run}-([0-9]{{1,12}})", version)
        seen = int(known[1]) if known else -1
        return self._heading | {
            "version": f"{self._run}-{self._revision}",
            "order": list(self._rows) if self._order_revision > seen else None,
            "rows": [row for row, revision in self._rows.values() if revision > seen],
        }

    def _those_that_fit(self, rows: list[Json]) -> list[Json]:
        """As on one board: those searched for, then those with an alert, then the others."""
        if len(rows) <= MAX_ROWS:
            return rows
        found = [row for row in rows if self._is_found(row)][: MAX_ROWS // 2]
        wanted = (*found, *(row for row in rows if row["alerts"]), *(() if self._words else rows))
        kept = set(list(dict.fromkeys(row["key"] for row in wanted))[:MAX_ROWS])
        return [row for row in rows if row["key"] in kept]

    def _is_found(self, row: Json) -> bool:
        if not self._words:
            return False
        room = row["room"] and f"room {row['room']}"
        parts = row["id"], row["name"], room, row["unit"], row["device"]["id"]
        text = _folded(" ".join(filter(None, parts)))
        return all(word in text for word in self._words)

    def _merged_heading(self, rows: list[Json]) -> Json:
        parts = [part for part in self._parts.values() if part.heading]
        headings = [part.heading for part in parts]
        total = sum(part.heading["total"] or len(part.rows) for part in parts)
        is_hiding = any(
            row["group"] == "attention" and row["key"] not in self._rows for row in rows
        )
        return {
            "sites": dict(sorted(site for each in headings for site in each["sites"].items())),
            "site_choices": sorted({site for each in headings for site in each["site_choices"]}),
            "site_alerts": [alert for each in headings for alert in each["site_alerts"]],
            "rejected": sum(each["rejected"] for each in headings),
            "total": total if total > MAX_ROWS else None,
            "hides_alerts": is_hiding or any(each["hides_alerts"] for each in headings),
        }


def _without_state(row: Json) -> Json:
    """For a partition that does not answer: keep the alerts, and hide the outdated state."""
    group = row["group"].replace("others", "watch")
    return row | {"now": _NOT_AVAILABLE, "awake": False, "group": group}


def _rank(row: Json) -> tuple[Any, ...]:
    urgencies = (alert_order(a["state"], a["severity"], a["category"]) for a in row["alerts"])
    return Group[row["group"].upper()], min(urgencies, default=(True, 9)), row["site"]


def _folded(text: str) -> str:
    letters = unicodedata.normalize("NFD", text.casefold())
    return "".join(letter for letter in letters if not unicodedata.combining(letter))
