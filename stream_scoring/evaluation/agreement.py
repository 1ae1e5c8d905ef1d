"""Epoch-by-epoch agreement with labels. Sleep, or rest, is the positive class."""

import numpy as np

from stream_scoring.operators import Bools, Floats

# The order of a confusion matrix's cells, on an array's last axis.
CELLS = ("true_positive", "false_negative", "false_positive", "true_negative")
MEASURES = ("accuracy", "sensitivity", "specificity", "ppv", "npv", "youden", "kappa")


def confusion(labelled: Bools, scored: Bools) -> Floats:
    return np.bincount(2 * ~labelled + ~scored, minlength=4).astype(np.float64)


def measures(cells: Floats) -> dict[str, Floats]:
    """Every one of `MEASURES`, for each confusion matrix in `cells`. NaN where undefined.

    Sensitivity and specificity are the shares of labelled positives and negatives that were
    found; PPV and NPV the shares of scored ones that were right. Youden's J is sensitivity +
    specificity - 1. Cohen's kappa is (accuracy - chance) / (1 - chance), where chance is the
    accuracy of a scorer that gives the same states at random.
    """
    hit, miss, false_alarm, rejection = np.moveaxis(cells, -1, 0)
    positives, negatives = hit + miss, false_alarm + rejection
    called, not_called = hit + false_alarm, miss + rejection
    with np.errstate(invalid="ignore", divide="ignore"):
        sensitivity, specificity = hit / positives, rejection / negatives
        beyond_chance = 2 * (hit * rejection - miss * false_alarm)
        return {
            "accuracy": (hit + rejection) / (positives + negatives),
            "sensitivity": sensitivity,
            "specificity": specificity,
            "ppv": hit / called,
            "npv": rejection / not_called,
            "youden": sensitivity + specificity - 1,
            "kappa": beyond_chance / (called * negatives + positives * not_called),
        }


def guessing(cells: Floats, share_positive: float) -> Floats:
    """The matrices expected of a scorer that ignores the data (González 4.2.3)."""
    positives, negatives = cells[..., :2].sum(axis=-1), cells[..., 2:].sum(axis=-1)
    shares = (share_positive, 1 - share_positive)
    return np.stack([total * share for total in (positives, negatives) for share in shares], -1)


def calibration_bins(labelled: Bools, probability: Floats) -> Floats:
    """For each tenth of the probability range: epochs, summed probability, labelled positives."""
    given = ~np.isnan(probability)
    tenth = np.minimum(probability[given] * 10, 9).astype(np.intp)
    weights = (None, probability[given], labelled[given])
    return np.array([np.bincount(tenth, weight, 10) for weight in weights], np.float64)


def calibration_error(bins: Floats) -> float:
    """The mean gap between the probability given and the share of positives, over the tenths."""
    epochs, expected, observed = bins
    return float(np.abs(expected - observed).sum() / epochs.sum()) if epochs.any() else np.nan
