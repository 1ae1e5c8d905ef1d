"""What the published fixed formulas share."""

from abc import abstractmethod
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
from pydantic import Field

from stream_scoring.errors import InputError
from stream_scoring.models.linear import LinearModel, linear_model
from stream_scoring.operators import Bools, Floats, Scorer, Scores, SpecOptions
from stream_scoring.signals.windows import mean, or_else


class FormulaOptions(SpecOptions):
    scale: float = Field(
        1.0, gt=0, le=1e6, description="Multiplies the counts, to bring them to the paper's scale"
    )


class FittedOptions(FormulaOptions):
    model: Path | None = Field(None, description="A file from `sleepward train`")


class Formula(Scorer):
    """A fixed function of a window of counts. It gives one answer, whichever track it fills."""

    options_model = FormulaOptions

    @abstractmethod
    def asleep(self, windows: Floats) -> Bools:
        """The paper's decision, on scaled counts."""

    def scaled(self, windows: Floats) -> Floats:
        scale: float = self.options.scale
        return windows if scale == 1 else windows * scale

    def final(self, windows: Floats, profile: Floats) -> Scores:
        asleep = self.asleep(self.scaled(windows))
        return Scores(sleep=asleep, rest=asleep)


class LinearFormula(Formula):
    """A linear combination of terms. A `model` gives each track weights of its own."""

    options_model = FittedOptions
    term_count: ClassVar[int]
    ships_model: ClassVar[bool] = False  # where the paper prints no weights

    def __init__(self, options: Any, step_seconds: int, *, fitted: bool = True) -> None:
        super().__init__(options, step_seconds)
        has_model = fitted and (options.model or self.ships_model)
        self.model = self.load(options.model) if has_model else None
        self.per_person = self.model is not None and self.model.per_person
        if self.model and (clashing := options.model_fields_set - {"scale", "model"}):
            raise InputError(f"{self.name} takes a model or {min(clashing)}, not both")

    @classmethod
    def unfitted(cls, epoch_seconds: int) -> Self:
        """One that is good only for its terms, to fit weights to."""
        return cls(cls.options_model(), min(cls.step_for(epoch_seconds), 60), fitted=False)

    def load(self, path: Path | None) -> LinearModel:
        model = linear_model(self.name).load(path)
        if {len(model.sleep.weights), len(model.rest.weights)} != {self.term_count}:
            raise InputError(f"{path} is a damaged model: it needs {self.term_count} weights")
        return model

    def terms(self, windows: Floats) -> list[Floats]:
        """What the weights multiply: by default each step, or the window's mean for a gap."""
        return list(np.moveaxis(or_else(windows, mean(windows)[..., None]), -1, 0))

    def final(self, windows: Floats, profile: Floats) -> Scores:
        if self.model is None:
            return super().final(windows, profile)
        terms = self.terms(self.scaled(windows))
        return Scores(self.model.sleep.score(terms) >= 0, self.model.rest.score(terms) >= 0)
