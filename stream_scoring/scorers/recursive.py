"""The base of scorers that follow each subject's stream with filters and trailing statistics."""

from abc import abstractmethod

import numpy as np

from stream_scoring.operators import Floats, Ints, Records, Scorer


class Recursive(Scorer):
    """Lets a method be written for one subject, as its paper is.

    A profile sums up the steps before its own. So a method that hands its finals over in the
    profile, `delay` steps late, declares a look-ahead of `delay + 1`.
    """

    def keep(self, lines: dict[str, tuple[str, int]], **fields: np.dtype[np.void] | str) -> None:
        """Lay out the state: delay lines by type and length, which start as NaN, and `fields`."""
        self._lines = tuple(lines)
        self.state_dtype = np.dtype(
            [
                ("begun", "?"),
                ("context", "<f8", self.profile_size),
                *((name, kind, (length,)) for name, (kind, length) in lines.items()),
                *fields.items(),
            ]
        )

    @abstractmethod
    def follow(self, state: np.void, steps: Floats, first_step: int) -> list[Floats]:
        """Take in one or more of a subject's steps. Return each profile column after each step."""

    def learn(self, state: Records, steps: Floats, first_step: Ints) -> Floats:
        new = ~state["begun"]
        if new.any():
            for name in ("context", *self._lines):
                state[name][new] = np.nan
            state["begun"] = True
        profile = np.empty((len(state), steps.shape[-1] + 1, self.profile_size))
        profile[:, 0] = state["context"]
        if steps.shape[-1]:
            for subject, first in enumerate(first_step.tolist()):
                profile[subject, 1:].T[:] = self.follow(state[subject], steps[subject], first)
            state["context"] = profile[:, -1]
        return profile
