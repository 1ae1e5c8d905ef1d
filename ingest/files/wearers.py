"""Tables that hold several people's rows, which must never be read as one person's."""

import re
from collections.abc import Collection

from ingest.files.table import BLANKS, Header, Table, heading_key, is_printable
from stream_scoring.errors import InputError

_PERSON = re.compile(
    r"(subject|subj|participant|patient|resident|person|user|wearer|client|proband|bewohner)"
    r"(full)?(id|name|code|no|nr|number)?|[psu]?id|eid|seqn|name|identity|identifier"
)
_DEVICE = re.compile(r"(device|watch|monitor)(id|serial|serialnumber)?|serial(no|number)?|mac")
_MOST_LISTED = 10


def with_id_columns(header: Header) -> Header:
    """Also want the columns that name a person or a device, as `person N` and `device N`."""
    places = {
        f"{kind} {place + 1}": place
        for place, cell in enumerate(header.cells)
        for kind, pattern in (("person", _PERSON), ("device", _DEVICE))
        if pattern.fullmatch(heading_key(cell)) and place not in header.places.values()
    }
    return header._replace(places=header.places | places)


def several_wearers(ids: Collection[str], what: str) -> InputError:
    return InputError(f"holds {len(ids)} {what}{listed(ids)}; choose one with --wearer ID")


def listed(ids: Collection[str]) -> str:
    """The ids in brackets, unless they are many or may be names."""
    if len(ids) > _MOST_LISTED or not all(map(is_printable, ids)):
        return ""
    return f" ({', '.join(sorted(ids))})"


class WearerFilter:
    """Keeps one wearer's rows of a table, which may come in several parts."""

    def __init__(self, wearer: str | None) -> None:
        self._wearer = wearer and wearer.casefold()
        self._seen: dict[str, set[str]] = {}
        self.is_found = False

    def apply(self, table: Table) -> None:
        """Remove the id columns and other wearers' rows. Without a wearer, refuse several."""
        names = [name for name in table.columns if name.startswith(("person ", "device "))]
        columns = {name: _filled_down(table.columns.pop(name)) for name in names}
        if self._wearer is not None and columns:
            chosen = [
                self._wearer in map(str.casefold, ids)
                for ids in zip(*columns.values(), strict=True)
            ]
            table.keep(chosen)
            self.is_found |= any(chosen)
        for name, cells in columns.items():
            ids = set(cells) - {""}
            if len(ids) <= max(1, len(cells) / 2):  # with more, it numbers the rows
                self._seen.setdefault(name, set()).update(ids)
        for name, ids in self._seen.items():
            if self._wearer is None and len(ids) > 1 and name.startswith("person"):
                raise several_wearers(ids, "people's rows")

    def finish(self) -> list[str]:
        """The notes for the user. Refuses a wearer that no row had."""
        if self._wearer is None:
            # One person may well have changed watches.
            most = max(map(len, self._seen.values()), default=0)
            note = f"its {most} devices are read as one person's; --wearer ID would choose one"
            return [note] * (most > 1)
        if self._seen and not self.is_found:
            ids = max(self._seen.values(), key=len)
            raise InputError(f"has no rows of the id that --wearer gives, only others{listed(ids)}")
        return []


def _filled_down(cells: list[str]) -> list[str]:
    """Spreadsheets often name a person in their first row only."""
    last = ""
    return [last := last if cell.lower() in BLANKS else cell for cell in cells]
