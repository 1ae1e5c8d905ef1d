"""Refits the published scorers' shipped models; `benchmarks.refit_models` runs it."""

from collections.abc import Sequence

from sleepward.evaluation.labelled_files import write_whole
from stream_scoring.offline.recording import Recording
from stream_scoring.training.fitting import Progress
from stream_scoring.training.published.registry import LEARNED

CREDIT = (
    "Rest: 57 Actiwatch recordings with rest intervals by Angelova et al. 2021 "
    "(doi:10.5061/dryad.b8gtht7bh, CC0), and 16 ActTrust recordings with diaries by Guidolin, "
    "Zauner and Spitschan 2025 (doi:10.5281/zenodo.16895188, CC BY 4.0). Sleep, where the model "
    "has that track: 16 nights with polysomnography by Borazio et al., ICHI 2014. "
    "Refit: python -m benchmarks.refit_models DATA"
)


def refit_published(recordings: Sequence[Recording], progress: Progress) -> None:
    for fit in LEARNED.values():
        model = fit(recordings, progress)
        write_whole(model.shipped_path(), model.to_json(CREDIT))
        print(model.shipped_path())
