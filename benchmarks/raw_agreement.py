"""Agreement with polysomnography from raw acceleration, beside that from the prepared counts.

python -m benchmarks.raw_agreement DATA [SPEC]
"""

import sys
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
from sklearn.metrics import cohen_kappa_score

from ingest.files.reader import read_recording
from stream_scoring.engine.batching import Scoring
from stream_scoring.epochs import State, Track
from stream_scoring.offline.recording import score_recording


def main(data: Path, spec: str | None = None) -> None:
    scoring = Scoring(spec, spec)
    labels, asleep = [], {"prepared counts": [], "raw acceleration": []}
    for path in sorted((data / "psg-patients-raw").glob("*.npy")):
        print(path.name, file=sys.stderr)
        prepared = read_recording(data / f"psg-patients/{path.stem}.csv.gz", labels=True)
        raw = read_recording(path, ZoneInfo("Europe/Berlin"))
        # Both begin at the first sample, and the labels are those aligned with the movement.
        known = np.flatnonzero(~np.isnan(prepared.labels["sleep"]))
        labels.extend(prepared.labels["sleep"][known] == 1)
        for states, recording in zip(asleep.values(), (prepared, raw), strict=True):
            states.extend(
                score_recording(recording, scoring).final[Track.SLEEP, known] == State.SLEEP
            )
    for name, states in asleep.items():
        print(f"{name}: kappa {cohen_kappa_score(labels, states):.3f} over {len(labels):,} epochs")


if __name__ == "__main__":
    main(Path(sys.argv[1]), *sys.argv[2:3])
