"""How each published operator is fitted, and which options that takes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from pydantic import Field, create_model

from stream_scoring.models.files import Model
from stream_scoring.offline.recording import Recording
from stream_scoring.operators import SpecOptions
from stream_scoring.scorers.cole_kripke import ColeKripke
from stream_scoring.scorers.luedtke import LdaModel, LogisticModel, SvmModel
from stream_scoring.scorers.sadeh import Sadeh
from stream_scoring.scorers.sadeh_1989 import Sadeh1989
from stream_scoring.scorers.sazonov import Sazonov, SazonovExtended
from stream_scoring.scorers.webster import Webster
from stream_scoring.training.fitting import Progress
from stream_scoring.training.published import domingues, linear, luedtke, tilmanne, trees
from stream_scoring.training.published.scaling import scaled_to_person


@dataclass(frozen=True)
class Fit:
    train: Callable[[Sequence[Recording], Progress, Any], Model]
    options_model: type[SpecOptions]

    def __call__(self, recordings: Sequence[Recording], progress: Progress) -> Model:
        """With the default options."""
        return self.train(recordings, progress, self.options_model())


class _Scaling(SpecOptions):
    per_person: bool = Field(True, description="Scale the counts to each person, for any device")


def _scalable(fit: Fit) -> Fit:
    def train(recordings: Sequence[Recording], progress: Progress, options: Any) -> Model:
        if options.per_person:
            recordings = list(map(scaled_to_person, recordings))
        model = fit.train(recordings, progress, options)
        return model.model_copy(update={"per_person": options.per_person})

    return Fit(train, create_model("ScalableFit", __base__=(fit.options_model, _Scaling)))


_ON_COUNTS = {
    "sazonov-extended": Fit(partial(linear.train_linear, SazonovExtended), linear.LinearFit),
    "tilmanne-mlp": Fit(tilmanne.train_mlp, tilmanne.MlpFit),
    "tilmanne-tree": Fit(tilmanne.train_tree, tilmanne.TilmanneTreeFit),
    **{
        kind.operator: Fit(partial(luedtke.train_classifier, kind), luedtke.ClassifierFit)
        for kind in (LdaModel, LogisticModel, SvmModel)
    },
    "hmm": Fit(luedtke.train_hmm, luedtke.FeatureSetChoice),
    "mean-in-epoch": Fit(trees.train_mean_in_epoch, trees.TreeFit),
}
# Scorers that need a model, and ship with one.
LEARNED = {
    "domingues": Fit(domingues.train_domingues, domingues.DominguesFit),
    **{name: _scalable(fit) for name, fit in _ON_COUNTS.items()},
}
# Formulas that keep their published weights unless a SPEC names a model.
REFITTED = {
    kind.name: Fit(partial(linear.train_linear, kind), linear.LinearFit)
    for kind in (Webster, ColeKripke, Sadeh1989, Sadeh, Sazonov)
}
