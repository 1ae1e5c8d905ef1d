"""Refit the shipped staging model alone. `benchmarks.refit_models` does this too.

python -m benchmarks.refit_stages DATA
"""

import argparse
from pathlib import Path

from benchmarks.staging_data import patients, watch_wearers
from sleepward.evaluation.labelled_files import write_whole
from sleepward.runtime.progress_bar import ProgressBar
from stream_scoring.staging.model import StagesModel
from stream_scoring.training.staging import train_stages

CREDIT = (
    "movement: 16 nights with polysomnography by Borazio et al., ICHI 2014. heart and both: "
    "20 nights of Apple Watch features by Walch et al. 2019 (doi:10.13026/hmhs-py35, ODC-By). "
    "Refit: python -m benchmarks.refit_models DATA"
)


def refit_stages(data: Path, progress: ProgressBar) -> None:
    counted, with_heart = (
        train_stages([night.recording for night in nights], progress).stagers
        for nights in (patients(data, progress), watch_wearers(data))
    )
    model = StagesModel(stagers=with_heart | {"movement": counted["movement"]})
    write_whole(model.shipped_path(), model.to_json(CREDIT))
    print(model.shipped_path())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="The folder of public recordings")
    with ProgressBar() as shown:
        refit_stages(parser.parse_args().data, shown)
