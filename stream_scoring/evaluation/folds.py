"""Who a recording belongs to, and folds that keep each person's recordings together."""

import re
from collections.abc import Sequence

from stream_scoring.errors import InputError


def person_of(name: str, pattern: str | None) -> str:
    """The part of a recording's name that `pattern` (or its first group) finds; else the name."""
    if pattern is None:
        return name
    try:
        found = re.search(pattern, name)
    except re.error as error:
        raise InputError(f"{pattern!r} is not a regular expression: {error}") from None
    person = found and found.group(min(1, found.re.groups))
    if not person:
        raise InputError(f"{pattern!r} finds no person in the name {name!r}")
    return person


def assign_folds(people: Sequence[str], folds: int) -> list[int]:
    """The fold of each entry of `people`. People are dealt out in alphabetical order."""
    distinct = sorted(set(people))
    if not 2 <= folds <= len(distinct):
        raise InputError(f"cannot split {len(distinct)} people into {folds} folds")
    fold_of = {person: place % folds for place, person in enumerate(distinct)}
    return [fold_of[person] for person in people]
