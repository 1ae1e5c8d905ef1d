"""The command line of a benchmark that scores every recording in a folder."""

import argparse
from pathlib import Path

from stream_scoring.engine.batching import Scoring


def recordings_and_scoring(description: str) -> tuple[list[Path], Scoring]:
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--scorer")
    parser.add_argument("--rest-scorer")
    options = parser.parse_args()
    paths = sorted(options.folder.glob("*.csv.gz"))
    if not paths:
        parser.error(f"{options.folder} holds no .csv.gz recordings")
    return paths, Scoring(options.scorer, options.rest_scorer)
