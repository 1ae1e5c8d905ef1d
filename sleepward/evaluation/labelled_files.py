"""The recordings that `train` and `evaluate` are given, and the model files that they write."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple
from zoneinfo import ZoneInfo

from ingest.files.options import NO_OPTIONS, FileOptions
from ingest.files.reader import read_recording
from sleepward.runtime.progress_bar import ProgressBar
from stream_scoring.errors import InputError
from stream_scoring.evaluation.folds import person_of
from stream_scoring.offline.recording import Recording

_PLAIN_SUFFIXES = (".csv", ".csv.gz")


class Labelled(NamedTuple):
    name: str
    person: str
    recording: Recording


def read_labelled(
    paths: Sequence[Path],
    progress: ProgressBar,
    person_pattern: str | None = None,
    zone: ZoneInfo | None = None,
    options: FileOptions = NO_OPTIONS,
) -> list[Labelled]:
    """Read each file once, and the CSV files in each folder. Names lose their endings."""
    files = list({file.resolve(): file for path in paths for file in _files(path)}.values())
    stems = [Path(file.name.removesuffix(".gz")).stem for file in files]
    people = [person_of(stem, person_pattern) for stem in stems]
    names = stems if len(set(stems)) == len(stems) else list(map(str, files))
    return [
        Labelled(name, person, read_recording(file, zone, options, labels=True))
        for file, name, person in zip(progress.each("Reading", files), names, people, strict=True)
    ]


def _files(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    found = sorted(file for file in path.glob("*") if file.name.lower().endswith(_PLAIN_SUFFIXES))
    if not found:
        raise InputError(f"{path} holds no .csv or .csv.gz recordings")
    return found


def write_whole(path: Path, text: str) -> None:
    """Replace `path` in one step, so that a running service never reads half a model."""
    partial = path.with_name(f"{path.name}.partial")
    try:
        partial.write_text(text, encoding="utf-8")
        partial.replace(path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
