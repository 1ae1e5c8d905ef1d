"""Refit the shipped models to the public recordings.

python -m benchmarks.refit_models DATA
"""

import argparse
from pathlib import Path

from benchmarks.refit_published import refit_published
from benchmarks.refit_stages import refit_stages
from sleepward.evaluation.labelled_files import read_labelled, write_whole
from sleepward.runtime.progress_bar import ProgressBar
from stream_scoring.training.registry import TRAINERS

# rest-actigraph is left out, so that one device stays unseen.
TRAINING_FOLDERS = ("rest-actiwatch", "psg-patients")
OPERATORS = ("nonwear", "adaptive")
CREDIT = (
    "57 Actiwatch recordings with rest intervals by Angelova et al. 2021 "
    "(doi:10.5061/dryad.b8gtht7bh, CC0), and 16 nights with polysomnography by Borazio et al., "
    "ICHI 2014; with simulated variations of them. Refit: python -m benchmarks.refit_models DATA"
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="The folder of public recordings")
    parser.add_argument("--default-only", action="store_true", help="Only adaptive and nonwear")
    options = parser.parse_args()
    data = options.data
    with ProgressBar() as progress:
        files = read_labelled([data / folder for folder in TRAINING_FOLDERS], progress)
        for operator in OPERATORS:
            model = TRAINERS[operator]([file.recording for file in files], progress)
            write_whole(model.shipped_path(), model.to_json(CREDIT))
            print(model.shipped_path())
        if not options.default_only:
            refit_published([file.recording for file in files], progress)
            refit_stages(data, progress)


if __name__ == "__main__":
    main()
