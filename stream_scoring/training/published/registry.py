"""How each published operator is fitted, and which options that takes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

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


@dataclass(frozen=True)
class Fit:
    train: Callable[[Sequence[Recording], Progress, Any], Model]
    options_model: type[SpecOptions]

    def __call__(self, recordings: Sequence[Recording], progress: Progress) -> Model:
        """With the default options."""
        return self.train(recordings, progress, self.options_model())


# Scorers that need a model, and ship with one.
LEARNED = {
    "sazonov-extended": Fit(partial(linear.train_linear, SazonovExtended), linear.LinearFit),
    "domingues": Fit(domingues.train_domingues, domingues.DominguesFit),
    "tilmanne-mlp": Fit(tilmanne.train_mlp, tilmanne.MlpFit),
    "tilmanne-tree": Fit(tilmanne.train_tree, tilmanne.TilmanneTreeFit),
    **{
        kind.operator: Fit(partial(luedtke.train_classifier, kind), luedtke.ClassifierFit)
        for kind in (LdaModel, LogisticModel, SvmModel)
    },
    "hmm": Fit(luedtke.train_hmm, luedtke.FeatureSetChoice),
    "mean-in-epoch": Fit(trees.train_mean_in_epoch, trees.TreeFit),
}
# Formulas that keep their published weights unless a SPEC names a model.
REFITTED = {
    kind.name: Fit(partial(linear.train_linear, kind), linear.LinearFit)
    for kind in (Webster, ColeKripke, Sadeh1989, Sadeh, Sazonov)
}
