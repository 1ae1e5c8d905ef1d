"""Asks the wear detector about the steps that await a final. It may hold them back for longer."""

import numpy as np
from numpy.typing import NDArray

from stream_scoring.engine.windows import centred
from stream_scoring.operators import Bools, Floats, Ints, WearDetector


def final_wear(
    wear: WearDetector,
    usual_lookahead: int,
    series: Floats,
    profile: NDArray[np.floating],
    unflagged: Bools,
    begin: Ints,
) -> tuple[Bools, Ints]:
    """Which waiting steps are off the wrist, and the first column that must wait longer."""
    subjects, width = unflagged.shape
    arrived = usual_lookahead + np.arange(width)[::-1]
    unseen = wear.lookahead - usual_lookahead
    if unseen > 0:
        series = np.concatenate([series, np.full((subjects, unseen), np.nan)], axis=-1)
    elif unseen < 0:
        series = series[:, :unseen]
    windows = centred(series, wear.history + wear.lookahead, width)
    open_steps = unflagged & (np.arange(width) >= begin[:, None])
    off_wrist = np.zeros((subjects, width), bool)
    waits = np.zeros((subjects, width + 1), bool)
    waits[:, -1] = True
    if subjects == 1 and 2 * open_steps.sum() > width > 2 * unseen:
        # In a backlog, to ask about all steps is quicker than to copy most of their windows.
        rest = np.s_[:, int(open_steps.argmax()) : width]
        off, needed = wear.final(windows[rest], profile.swapaxes(1, 2)[rest].astype(np.float64))
        off_wrist[rest] = open_steps[rest] & off
        waits[rest] = open_steps[rest] & (needed > arrived[rest[1]])
        return off_wrist, waits.argmax(axis=-1)

    def ask(subject: Ints, column: Ints) -> None:
        if len(subject):
            off, needed = wear.final(
                windows[subject, column], profile[subject, :, column].astype(np.float64)
            )
            off_wrist[subject, column] = off
            waits[subject, column] = needed > arrived[column]

    # Ask about the oldest step first: while it waits, no later one can become final.
    asked = np.flatnonzero(open_steps.any(axis=-1))
    oldest = open_steps.argmax(axis=-1)[asked]
    ask(asked, oldest)
    open_steps[asked, oldest] = False
    open_steps[asked[waits[asked, oldest]]] = False
    if open_steps.any():
        ask(*np.nonzero(open_steps))
    return off_wrist, waits.argmax(axis=-1)
