"""Grows trees by Gini's impurity, prunes and bags them (Tilmanne, "Decision trees")."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pydantic import Field
from sklearn.tree import DecisionTreeClassifier

from stream_scoring.models.classifiers import COUNT
from stream_scoring.models.tree import SLEEP_LEAF, WAKE_LEAF, Tree
from stream_scoring.offline.recording import Recording
from stream_scoring.operators import SpecOptions
from stream_scoring.scorers.mean_in_epoch import REACH, MeanInEpochModel, means
from stream_scoring.training.fitting import Progress
from stream_scoring.training.published.examples import Rows, Steps, for_each_track

# What a leaf must save in impurity to be kept, from the smallest tree to the largest.
_LEAF_COSTS = (3e-3, 1e-3, 3e-4, 1e-4)


class TreeFit(SpecOptions):
    wake_share: float | None = Field(
        None, ge=0.05, le=0.95, description="Repeat epochs until this share is wake"
    )
    prune: bool = Field(True, description="Cut the tree back to the size that generalises best")
    bags: int = Field(1, ge=1, le=101, description="Trees on bootstrap samples, which vote")


def fit_trees(rows: Rows, options: TreeFit) -> list[Tree]:
    leaf_cost = _best_leaf_cost(rows, options) if options.prune else 0
    rows, rng = rows.with_wake_share(options.wake_share), np.random.default_rng(0)
    if options.bags == 1:
        return [_as_data(_grown(rows, leaf_cost))]
    size = len(rows.asleep)
    samples = (rows.take(rng.integers(size, size=size)) for _ in range(options.bags))
    return [_as_data(_grown(sample, leaf_cost)) for sample in samples]


def train_mean_in_epoch(
    recordings: Sequence[Recording], progress: Progress, options: TreeFit
) -> MeanInEpochModel:
    def fit(group: list[Recording], label: str) -> list[Tree]:
        progress(f"Fitting mean-in-epoch to {label}", 0)
        steps = [Steps.of(each, label, 30) for each in group]
        rows = Rows.of(steps, lambda n, at: means(steps[n].windows(at, REACH, REACH)[COUNT]))
        return fit_trees(rows, options)

    sleep, rest = for_each_track(recordings, fit)
    return MeanInEpochModel(sleep=sleep, rest=rest)


def _best_leaf_cost(rows: Rows, options: TreeFit) -> float:
    """Cost-complexity pruning, judged on held-out recordings."""
    fit, held = (part.with_wake_share(options.wake_share) for part in rows.splits()[0])
    return max(_LEAF_COSTS, key=lambda cost: _grown(fit, cost).score(held.features, held.asleep))


def _grown(rows: Rows, leaf_cost: float) -> DecisionTreeClassifier:
    # Splits far too weak to survive the pruning are not worth the time to grow.
    tree = DecisionTreeClassifier(
        ccp_alpha=leaf_cost, min_impurity_decrease=leaf_cost / 10, random_state=0
    )
    return tree.fit(rows.features, rows.asleep)


def _as_data(fitted: Any) -> Tree:
    tree = fitted.tree_
    decides = tree.children_left >= 0
    leaves = np.where(fitted.classes_[tree.value[:, 0].argmax(axis=-1)], SLEEP_LEAF, WAKE_LEAF)
    if not decides.any():
        return Tree(decisions=[(0, 0, int(leaves[0]), int(leaves[0]))])
    name = np.where(decides, np.cumsum(decides) - 1, leaves)
    columns = (tree.feature, tree.threshold, name[tree.children_left], name[tree.children_right])
    return Tree(decisions=list(zip(*(part[decides].tolist() for part in columns), strict=True)))
