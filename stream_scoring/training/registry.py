"""The operators that `sleepward train` can fit. A new learned operator adds one line to `TRAINERS`.

Its options must include `model` (see `ModelOptions`), so that a SPEC can name the fitted file.
"""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from stream_scoring.adaptive.model import AdaptiveModel
from stream_scoring.errors import InputError
from stream_scoring.models.files import Model
from stream_scoring.offline.recording import Recording
from stream_scoring.operators import SpecOptions
from stream_scoring.scorers.spec import build_chain, parse_options, split_operators
from stream_scoring.training.fitting import Progress
from stream_scoring.training.nonwear import fit_nonwear
from stream_scoring.training.published.median_cascade import CascadeFit, train_cascade
from stream_scoring.training.published.registry import LEARNED, REFITTED, Fit
from stream_scoring.training.rest import fit_rest
from stream_scoring.training.series import Series
from stream_scoring.training.sleep import fit_sleep
from stream_scoring.training.staging import train_stages

Trainer = Callable[[Sequence[Recording], Progress], Model]


def train_adaptive(recordings: Sequence[Recording], progress: Progress) -> AdaptiveModel:
    """Fit each track that has labels. One that has none is taken from the shipped model."""
    series = [Series.of(recording) for recording in recordings]
    with_sleep = [each for each in series if not np.isnan(each.sleep).all()]
    has_rest = any(not np.isnan(each.labels.get("rest", np.nan)).all() for each in recordings)
    if not with_sleep and not has_rest:
        raise InputError("training needs recordings with a `rest` or a `sleep` column of 1 and 0")
    if with_sleep:
        sleep, usual_scale = fit_sleep(with_sleep)
    else:
        shipped = AdaptiveModel.load()
        sleep, usual_scale = shipped.sleep_in_bed, shipped.usual_scale
    rest = fit_rest(series, progress) if has_rest else AdaptiveModel.load().rest
    return AdaptiveModel(rest=rest, sleep_in_bed=sleep, usual_scale=usual_scale)


def train_nonwear(recordings: Sequence[Recording], progress: Progress) -> Model:
    return fit_nonwear([Series.of(recording) for recording in recordings], progress)


TRAINERS: dict[str, Trainer] = {
    "adaptive": train_adaptive,
    "nonwear": train_nonwear,
    **LEARNED,
    "stages": train_stages,
}


def trainer_for(request: str) -> Trainer:
    """For an operator's name and the options of its fit, as in `lda:features=pca`.

    The median cascade is fitted behind a scorer, as in `sadeh+median-cascade`.
    """
    *before, last = split_operators(request)
    name, _, option_text = last.strip().partition(":")
    if name == "median-cascade":
        if not before:
            raise InputError("median-cascade is fitted behind a scorer, as in sadeh+median-cascade")
        build_chain(f"{'+'.join(before)}+{name}")
        fit = Fit(partial(train_cascade, "+".join(before)), CascadeFit)
    elif before:
        raise InputError("only median-cascade is fitted behind another operator")
    elif name in (fits := LEARNED | REFITTED):
        fit = fits[name]
    elif name in TRAINERS:
        parse_options(name, option_text, SpecOptions)
        return TRAINERS[name]
    else:
        choices = ", ".join([*TRAINERS, *REFITTED, "SCORER+median-cascade"])
        raise InputError(f"{name!r} is not a learned operator; choose from {choices}")
    options = parse_options(name, option_text, fit.options_model)
    return lambda recordings, progress: fit.train(recordings, progress, options)


def fitted_spec(request: str, model: Path) -> str:
    """The SPEC that uses the model which `request` has fitted."""
    *before, last = split_operators(request)
    return "+".join([*before, f"{last.strip().partition(':')[0]}:model={model}"])
