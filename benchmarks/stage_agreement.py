"""Epoch-by-epoch agreement of sleep stages with a hypnogram."""

from typing import NamedTuple

import numpy as np

from stream_scoring.evaluation.agreement import measures
from stream_scoring.operators import Floats
from stream_scoring.staging.classes import classes_of, merged


def stage_confusion(labels: Floats, scored: Floats, classes: int) -> Floats:
    """Epochs by labelled class (rows) and scored class. Unknown and unscored ones are left out."""
    names = np.array(classes_of(classes))[:, None]
    matrix: Floats = (merged(labels, classes) == names) * 1.0 @ (scored == names).T
    return matrix


class StageAgreement(NamedTuple):
    """Of one confusion matrix, or of each along leading axes."""

    accuracy: Floats
    majority: Floats  # the accuracy of always saying the commonest label
    kappa: Floats  # Cohen's, unweighted


def stage_agreement(matrix: Floats) -> StageAgreement:
    with np.errstate(invalid="ignore", divide="ignore"):
        shares = matrix / matrix.sum(axis=(-2, -1), keepdims=True)
        accuracy = np.trace(shares, axis1=-2, axis2=-1)
        labelled, scored = shares.sum(axis=-1), shares.sum(axis=-2)
        chance = (labelled * scored).sum(axis=-1)
        return StageAgreement(accuracy, labelled.max(axis=-1), (accuracy - chance) / (1 - chance))


def against_the_rest(matrix: Floats) -> dict[str, Floats]:
    """Each class as the positive one of two, as in the Prague thesis's tables 7 to 11."""
    hits = np.diag(matrix)
    misses, false_alarms = matrix.sum(axis=1) - hits, matrix.sum(axis=0) - hits
    rejections = matrix.sum() - hits - misses - false_alarms
    return measures(np.stack([hits, misses, false_alarms, rejections], axis=-1))
