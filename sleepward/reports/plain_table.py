"""The plain recording, as `convert` prints it."""

from collections.abc import Iterable
from datetime import datetime, tzinfo
from itertools import islice
from operator import itemgetter
from typing import Any, TextIO

from sleepward.reports.scored_table import fixed_zone, format_number
from stream_scoring.epochs import PLAIN_READINGS, STATE_NAMES, feature_columns
from stream_scoring.offline.recording import Recording


def write_recording(recording: Recording, zone: tzinfo | None, out: TextIO) -> None:
    """Times are in `zone`, or else as the file wrote them. Columns without a value are left out."""
    epochs = recording.epochs
    columns: dict[str, Iterable[Any]] = {
        name: map(itemgetter(place), epochs)
        for place, name in enumerate(PLAIN_READINGS, start=2)
        if name == "count" or any(epoch[place] is not None for epoch in epochs)
    } | {name: map(float, values) for name, values in recording.labels.items()}
    columns |= {f"feature_{name}": cells for name, cells in feature_columns(epochs).items()}
    times = (
        datetime.fromtimestamp(epoch.time, zone or fixed_zone(offset)).isoformat()
        for epoch, offset in zip(epochs, recording.utc_offsets, strict=True)
    )
    written = (map(_stage if name == "stage" else format_number, columns[name]) for name in columns)
    rows = zip(times, *written, strict=True)
    out.write(",".join(["time", *columns]) + "\n")
    while chunk := "\n".join(map(",".join, islice(rows, 5000))):
        out.write(chunk + "\n")


def _stage(label: float) -> str:
    return "" if label != label else STATE_NAMES[int(label)]
