"""Finds the recordings in a folder, and tells from their names whose they are."""

import re
from pathlib import Path

from storage.tables.subjects import Subject
from stream_scoring.errors import InputError

MAX_FILES = 10_000
# What Windows, macOS and office programs leave in a folder.
_LITTER = re.compile(r"\..*|~\$.*|thumbs\.db|desktop\.ini|__macosx", re.IGNORECASE)


def recordings_in(folder: Path) -> list[Path]:
    files = []
    for path in folder.rglob("*"):
        if not path.is_dir() and not any(map(_LITTER.fullmatch, path.relative_to(folder).parts)):
            files.append(path)
        if len(files) > MAX_FILES:
            raise InputError(f"{folder} holds more than the limit of {MAX_FILES:,} files")
    if not files:
        raise InputError(f"{folder} holds no files")
    return sorted(files)


def id_in_name(folder: Path, file: Path) -> str:
    """The subfolder's or else the file's name, up to a dot or a space.

    An id may hold - and _, so cutting there could give one resident's nights to another.
    """
    return re.split(r"[. ]", file.relative_to(folder).parts[0])[0]


def owner_of(name: str, subjects: list[Subject]) -> Subject | None:
    """Windows does not care for a file name's case, so neither does this, unless it must."""
    exact = [subject for subject in subjects if subject.id == name]
    found = exact or [subject for subject in subjects if subject.id.lower() == name.lower()]
    if len(found) > 1:
        choices = " or ".join(f"{subject.site}/{subject.id}" for subject in found)
        raise InputError(f"could be that of {choices}; give --site, or name it exactly")
    return found[0] if found else None
