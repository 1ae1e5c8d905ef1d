"""What the published fixed formulas share."""

from abc import abstractmethod

from pydantic import Field

from stream_scoring.stages import Bools, Floats, Options, Scorer, Scores


class FormulaOptions(Options):
    scale: float = Field(
        1.0, gt=0, le=1e6, description="Multiplies the counts, to bring them to the paper's scale"
    )


class Formula(Scorer):
    """A fixed function of a window of counts. It gives one answer, whichever track it fills."""

    options_model = FormulaOptions

    @abstractmethod
    def asleep(self, windows: Floats) -> Bools:
        """The paper's decision, on scaled counts."""

    def final(self, windows: Floats, context: Floats) -> Scores:
        asleep = self.asleep(windows * self.options.scale)
        return Scores(sleep=asleep, rest=asleep)
