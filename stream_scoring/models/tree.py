"""Decision trees, as a part of a model file."""

from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from stream_scoring.models.files import Data
from stream_scoring.operators import Bools, Floats, Ints

WAKE_LEAF, SLEEP_LEAF = -1, -2


class Tree(Data):
    """A row for each decision: a feature, a threshold, and where to go if at most or above it.

    That is a later row, or `WAKE_LEAF` or `SLEEP_LEAF`.
    """

    decisions: list[tuple[int, float, int, int]] = Field(min_length=1)

    @model_validator(mode="after")
    def _ends_in_leaves(self) -> Self:
        for row, (feature, _, *branches) in enumerate(self.decisions):
            leads_on = [SLEEP_LEAF <= to < 0 or row < to < len(self.decisions) for to in branches]
            if feature < 0 or not all(leads_on):
                raise ValueError(f"decision {row} leads nowhere")
        return self

    @property
    def inputs(self) -> int:
        return 1 + max(decision[0] for decision in self.decisions)

    @cached_property
    def _arrays(self) -> tuple[Ints, Floats, Ints]:
        table = np.array(self.decisions)
        return table[:, 0].astype(np.int64), table[:, 1], table[:, 2:].astype(np.int64)

    def asleep(self, rows: Floats) -> Bools:
        feature, threshold, branches = self._arrays
        node, going = np.zeros(len(rows), np.int64), np.arange(len(rows))
        while len(going):
            at = node[going]
            node[going] = branches[at, (rows[going, feature[at]] > threshold[at]).astype(np.int64)]
            going = going[node[going] >= 0]
        asleep: Bools = node == SLEEP_LEAF
        return asleep


def vote(trees: Sequence[Tree], columns: Sequence[Floats]) -> Floats:
    """The trees for sleep less those for wake. NaN where a feature is missing."""
    rows = np.stack(columns, axis=-1).reshape(-1, len(columns))
    lead = 2 * sum(tree.asleep(rows) for tree in trees) - len(trees)
    return np.where(np.isnan(rows).any(axis=-1), np.nan, lead).reshape(columns[0].shape)
