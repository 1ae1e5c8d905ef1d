"""Lists, for people or as JSON."""

import json
import sys
from collections.abc import Sequence
from typing import Any


def print_rows(rows: list[dict[str, Any]], columns: Sequence[str], *, as_json: bool) -> None:
    if as_json:
        print(json.dumps(rows, indent=2))
        return
    if not rows:
        print("None.")
        return
    lines = [list(columns), *([_cell(row[column]) for column in columns] for row in rows)]
    widths = [max(map(len, cells)) for cells in zip(*lines, strict=True)]
    for line in lines:
        print("  ".join(map(str.ljust, line, widths)).rstrip())


def _cell(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return printable("-" if value is None else str(value))


def printable(text: str) -> str:
    """Text from a device must not be able to steer the terminal."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def print_warnings(warnings: Sequence[str]) -> None:
    sys.stdout.flush()  # so that they are the last thing seen
    for warning in warnings:
        print(f"WARNING: {printable(warning)}", file=sys.stderr)


def print_note(text: str) -> None:
    print(f"Note: {printable(text)}", file=sys.stderr)
