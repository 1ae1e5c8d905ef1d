"""The papers' whole-file forms of four scorers, to measure what streaming costs.

They use the file's own percentiles and maximum, learn from all of it, and trace the best path back
from its end. Each takes minutes, with NaN where missing, and says which are sleep or rest.
"""

import warnings

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from sklearn.exceptions import ConvergenceWarning
from sklearn.neural_network import MLPClassifier

from stream_scoring.adaptive.person import SCALE_STATE
from stream_scoring.epochs import Track
from stream_scoring.operators import Bools, Floats
from stream_scoring.scorers import gonzalez as his
from stream_scoring.scorers.crespo import Crespo
from stream_scoring.scorers.hmm import Hmm
from stream_scoring.scorers.luedtke import REACH
from stream_scoring.scorers.per_person import PerPerson, learn_gain
from stream_scoring.scorers.pires import Pires
from stream_scoring.signals.delay_lines import closed_and_opened, in_long_run, moving_count
from stream_scoring.signals.two_states import Moves, leads_after


def crespo(scorer: Crespo, s: Floats, track: Track) -> Bools:
    options, largest = scorer.options, np.nanmax(s)
    x = np.where(_long_runs(s == 0, options.zeta), np.nanquantile(s, options.t), s)
    x_f = _median(x, scorer.window, largest, padding=scorer.window // 2)
    y_e = _smoothed(_above_percentile(x_f, s, options.sleep_hours), options.l_p)
    invalid = _long_runs((s == 0) & (y_e == 0), options.zeta_r)
    invalid |= _long_runs((s == 0) & (y_e == 1), options.zeta_a)
    x_fa = _median(np.where(invalid, np.nan, s), scorer.window, largest, padding=60)
    y2 = _above_percentile(x_fa, s, options.sleep_hours)
    return _smoothed(np.where(np.isnan(x_fa), y_e, y2), 2 * options.l_p - 1) == 0


def gonzalez(scorer: his.Gonzalez, s: Floats, track: Track) -> Bools:
    busy = moving_count(s > 0, his.START_WINDOW) > his.START_WINDOW * 3 / 4
    worn = np.arange(len(s)) >= busy.argmax()
    active = moving_count(np.pad(s != 0, his.WEAR_DELAY, constant_values=True), his.WEAR_WINDOW)
    removed = moving_count(active < his.WEAR_WINDOW * scorer.options.wear_share, his.WEAR_WINDOW)
    x = np.where((removed > 0) & ~np.isnan(s), np.nanmax(s), s)
    x_f = _median(x, his.MEDIAN_WINDOW, np.nanmax(s), padding=his.MEDIAN_WINDOW // 2)
    p = np.nanquantile(x_f[worn & ~np.isnan(s)], scorer.options.sleep_hours / 24)
    rough = _smoothed(np.where(np.isnan(s), np.nan, x_f > p), his.L_P)

    changes = np.abs(np.diff(rough, prepend=np.nan)) == 1
    margin = his.HOUR + his.FEATURE_WINDOW // 2
    features = his.features_of(sliding_window_view(np.pad(x, 2, constant_values=np.nan), 5))
    known = ~np.isnan(features).any(axis=-1)
    far = moving_count(np.pad(changes, margin), 2 * margin + 1) == 0
    lessons = np.flatnonzero(far & worn & known & (np.arange(len(s)) % his.FEATURE_WINDOW == 0))
    if len(set(rough[lessons])) < 2:
        return rough == 0
    network = MLPClassifier((6,), "tanh", solver="lbfgs", max_iter=60, random_state=0)
    weights = 0.5 / np.where(rough[lessons], rough[lessons].mean(), 1 - rough[lessons].mean())
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        network.fit(features[lessons], rough[lessons], sample_weight=weights)
    chance = network.predict_proba(np.nan_to_num(features))[:, 1].clip(1e-9, 1 - 1e-9)
    odds = np.pad(np.where(known, np.log(chance / (1 - chance)), 0), his.HOUR)
    awake = np.pad(rough, his.HOUR)
    for at in np.flatnonzero(changes):
        place = scorer.new_place(odds[at : at + 2 * his.HOUR] * (1 if rough[at] else -1))
        awake[at + place : at + his.HOUR] = rough[at]
        awake[at + his.HOUR : at + place] = 1 - rough[at]
    return awake[his.HOUR : -his.HOUR] == 0


def pires(scorer: Pires, s: Floats, track: Track) -> Bools:
    sw = scorer.preponderance(np.pad(s, scorer.history, constant_values=np.nan))
    return _best_path(-2 * sw, scorer.moves, start=0)


def hmm(wrapped: PerPerson, s: Floats, track: Track) -> Bools:
    """The scale stays a trailing one, as the model was fitted to."""
    scorer: Hmm = wrapped.scorer
    s = s * learn_gain(np.zeros(1, SCALE_STATE), s[None], np.array([0]), 60)[0, :-1]
    windows = sliding_window_view(np.pad(s, REACH, constant_values=np.nan), 2 * REACH + 1)
    sleep, rest = (
        _best_path(
            scorer.log_ratios(chain, windows), chain.transitions.moves, chain.transitions.prior
        )
        for chain in scorer.chains
    )
    return rest if track == Track.REST else sleep & rest


WHOLE_FILE_FORMS = {"crespo": crespo, "gonzalez": gonzalez, "pires": pires, "hmm": hmm}


def _best_path(evidence: Floats, moves: Moves, start: float) -> Bools:
    leads = leads_after(np.nan, evidence, moves, start).tolist()
    path = [leads[-1] > 0]
    for lead in reversed(leads[:-1]):
        path.append(lead >= moves.lowest_lead if path[-1] else lead > moves.highest_lead)
    return np.array(path[::-1])


def _median(values: Floats, width: int, largest: float, padding: int) -> Floats:
    padded = pd.Series(np.pad(values, padding, constant_values=largest))
    return padded.rolling(width, center=True, min_periods=1).median().to_numpy()[padding:-padding]


def _above_percentile(filtered: Floats, s: Floats, sleep_hours: float) -> Floats:
    p = np.nanquantile(filtered[~np.isnan(s)], sleep_hours / 24)
    return np.where(np.isnan(s), np.nan, filtered > p)


def _long_runs(marks: Bools, longest: int) -> Bools:
    return in_long_run(np.pad(marks, longest), longest)


def _smoothed(awake: Floats, length: int) -> Floats:
    delay = 2 * (length - 1)
    padded = np.pad(awake, (0, delay), constant_values=np.nan)
    return closed_and_opened(np.full(2 * delay, np.nan), padded)[delay:]
