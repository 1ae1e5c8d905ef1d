"""The base of scorers that follow each subject's stream with filters and trailing statistics."""

from abc import abstractmethod

import numpy as np

from stream_scoring.operators import Floats, Ints, Records, Scorer


class Recursive(Scorer):
    """Lets a method be written for one subject, as its paper is.

    A context sums up the steps before its own. So a method that hands its finals over in the
    context, `delay` steps late, declares a look-ahead of `delay + 1`.
    """

    def keep(self, lines: dict[str, tuple[str, int]], **fields: np.dtype[np.void] | str) -> None:
        """Lay out the state: delay lines by type and length, which start as NaN, and `fields`."""
        self._lines = tuple(lines)
        self.state_dtype = np.dtype(
            [
                ("begun", "?"),
                ("context", "<f8", self.context_size),
                *((name, kind, (length,)) for name, (kind, length) in lines.items()),
                *fields.items(),
            ]
        )

    @abstractmethod
    def follow(self, state: np.void, steps: Floats, first_step: int) -> list[Floats]:
        """Take in one or more of a subject's steps. Return each context column after each step."""

    def learn(self, state: Records, steps: Floats, first_step: Ints) -> Floats:
        new = ~state["begun"]
        if new.any():
            for name in ("context", *self._lines):
                state[name][new] = np.nan
            state["begun"] = True
        context = np.empty((len(state), steps.shape[-1] + 1, self.context_size))
        context[:, 0] = state["context"]
        if steps.shape[-1]:
            for subject, first in enumerate(first_step.tolist()):
                context[subject, 1:].T[:] = self.follow(state[subject], steps[subject], first)
            state["context"] = context[:, -1]
        return context
