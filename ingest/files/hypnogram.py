"""The `stage` label: a technician's stages, under the names that scoring manuals use."""

import math

from ingest.files.cells import map_cells
from ingest.files.table import BLANKS, Table, heading_key
from stream_scoring.epochs import SleepStage, State
from stream_scoring.operators import Floats

# Numbers are not among them: one laboratory's 4 is REM, and another's is deep sleep.
_NAMES = {
    State.WAKE: ("w", "wake", "awake", "s0"),
    SleepStage.REM: ("r", "rem"),
    SleepStage.N1: ("n1", "s1", "nrem1"),
    SleepStage.N2: ("n2", "s2", "nrem2"),
    SleepStage.N3: ("n3", "s3", "nrem3", "n4", "s4", "nrem4", "sws"),
}
_STAGE_OF = {name: float(stage) for stage, names in _NAMES.items() for name in names}


def stage_of(cell: str) -> float:
    return _STAGE_OF.get(heading_key(cell), math.nan)


def read_stages(table: Table, notes: list[str]) -> Floats:
    """NaN where unknown. Hypnograms also mark movement and artefacts, so these only get a note."""
    cells = table.columns["stage"]
    others = {c for c in set(cells) if c.lower() not in BLANKS and math.isnan(stage_of(c))}
    if others:
        rows = [row for row, cell in enumerate(cells) if cell in others]
        notes.append(
            f"{len(rows):,} row(s), from line {table.lines[rows[0]]}, have a stage other than "
            "W, N1, N2, N3 or REM, and count as unlabelled"
        )
    return map_cells(table, "stage", stage_of)
