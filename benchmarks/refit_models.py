"""Refit the shipped models to the public recordings.

python -m benchmarks.refit_models DATA

`nonwear` is left as release 33d7951 fitted it: version 1 adaptive models run beside it.
"""

import argparse
from pathlib import Path

from benchmarks.refit_published import CREDIT, refit_published
from benchmarks.refit_stages import refit_stages
from sleepward.evaluation.labelled_files import read_labelled, write_whole
from sleepward.runtime.progress_bar import ProgressBar
from stream_scoring.training.registry import TRAINERS

# rest-actigraph is left out, so that one device stays unseen.
TRAINING_FOLDERS = ("rest-actiwatch", "rest-diaries", "psg-patients")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="The folder of public recordings")
    parser.add_argument("--default-only", action="store_true", help="Only adaptive")
    options = parser.parse_args()
    data = options.data
    with ProgressBar() as progress:
        files = read_labelled([data / folder for folder in TRAINING_FOLDERS], progress)
        model = TRAINERS["adaptive"]([file.recording for file in files], progress)
        write_whole(model.shipped_path(), model.to_json(CREDIT))
        print(model.shipped_path())
        if not options.default_only:
            refit_published([file.recording for file in files], progress)
            refit_stages(data, progress)


if __name__ == "__main__":
    main()
