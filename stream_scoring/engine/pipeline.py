"""Runs a chain of operators over epochs that are in order, for many subjects in one call.

All that a subject needs between calls is one fixed-size record, so its memory cannot grow.
Arrays have subjects on the first axis and time on the last; results have the two tracks between.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from stream_scoring.engine.tracks import (
    UNFLAGGED,
    WORN,
    Codes,
    Finals,
    Provisionals,
    TrackStates,
    every_other,
    track_states,
    track_states_between,
)
from stream_scoring.engine.wear_hold import final_wear
from stream_scoring.engine.windows import Cutter, centred, slide, slide_as_kept
from stream_scoring.epochs import State
from stream_scoring.operators import Bools, Floats, Ints, Records, Rescorer, Scores
from stream_scoring.scorers.spec import build_chain

__all__ = ["UNFLAGGED", "WORN", "Codes", "Finals", "Pipeline", "Provisionals", "TrackStates"]


class Pipeline:
    """One SPEC at one epoch length. Shorter epochs are summed into steps, and longer are halved.

    With `staging` it gives the scorer's sleep stages, in place of both tracks and unrescored.
    """

    def __init__(self, spec: str, epoch_seconds: int, *, staging: bool = False) -> None:
        chain = build_chain(spec, epoch_seconds)
        self.chain = chain = replace(chain, rescorers=()) if staging else chain
        self._staging = staging
        # What `advance` takes after the counts: the scorer's channels, then the wear detector's.
        self.channels = (*chain.scorer.channels, *(chain.wear.channels if chain.wear else ()))
        step_seconds = chain.scorer.step_seconds
        self._halved = epoch_seconds > step_seconds
        self._per_step = max(1, step_seconds // epoch_seconds)
        self._longest_hold = chain.lookahead - chain.usual_lookahead
        self.history_epochs = (chain.history + 1) * self._per_step
        self.lookahead_epochs = (chain.lookahead + 1) * self._per_step
        self.state_dtype = self._layout()
        self.blank_state = self._blank()

    def _layout(self) -> np.dtype[np.void]:
        chain, wear = self.chain, self.chain.wear
        reach = chain.scorer.history + chain.scorer.lookahead
        if wear:
            reach = max(reach, wear.history + chain.lookahead)
        fields: list[tuple[str, np.dtype[np.void] | str, tuple[int, ...]]] = [
            ("epochs", "<f4", (1 + len(self.channels), self._per_step - 1)),
            ("steps", "<f4", (1 + len(chain.scorer.channels), reach)),
            ("flags", "i1", (self.lookahead_epochs - 1,)),
            ("scorer", chain.scorer.state_dtype, ()),
        ]
        for number, rescorer in enumerate(chain.rescorers):
            fields.append((f"provisional{number}", "<f2", (2, rescorer.history)))
            fields.append((f"final{number}", "<f2", (2, rescorer.history + rescorer.lookahead)))
        if wear:
            fields += [
                ("wear", wear.state_dtype, ()),
                ("wear_context", "<f4", (wear.profile_size, chain.lookahead)),
                ("waiting_states", "<f2", (2, self._longest_hold)),
                ("waiting_probabilities", "<f4", (2, self._longest_hold)),
                ("held", "<i2", ()),
            ]
        return np.dtype(fields)

    def _blank(self) -> bytes:
        state = np.zeros(1, self.state_dtype)
        for name in self.state_dtype.names or ():
            if name.startswith(("epochs", "steps", "provisional", "final")):
                state[name] = np.nan
        state["flags"] = State.MISSING
        return state.tobytes()

    def advance(
        self, state: Records, first_epoch: Ints, readings: Floats, flags: Codes, *, finals: bool
    ) -> tuple[Provisionals, Finals | None]:
        """Take in `readings` (subjects, counts and further channels, n), changing `state` in place.

        `first_epoch` numbers each subject's first epoch from 1970, and all must be equally far
        into a minute. A state that once skips its finals is good only for provisional states.
        """
        intake = self._take_in(state, first_epoch, readings, flags)
        early = late = None
        if finals and self._per_step == 1:
            early, late = self.chain.scorer.provisional_and_final(*self._final_inputs(intake))
        provisional = self._provisionals(state, intake, early)
        return provisional, self._finals(state, intake, late) if finals else None

    def advance_finals(
        self, state: Records, first_epoch: Ints, readings: Floats, flags: Codes
    ) -> Finals | None:
        """`advance` without the provisional states. The state is then good only for finals."""
        return self._finals(state, self._take_in(state, first_epoch, readings, flags))

    def learn(self, state: Records, first_epoch: Ints, readings: Floats, flags: Codes) -> None:
        """`advance` without any states. Those of the next history and look-ahead are then void."""
        self._take_in(state, first_epoch, readings, flags)

    def _take_in(
        self, state: Records, first_epoch: Ints, readings: Floats, flags: Codes
    ) -> "_Intake":
        scorer, wear, per_step = self.chain.scorer, self.chain.wear, self._per_step
        if not scorer.needs_counts:
            readings, flags = _counts_optional(readings, flags, len(scorer.channels))
        if self._halved:
            readings, flags = np.repeat(readings, 2, axis=-1), np.repeat(flags, 2, axis=-1)
            readings[:, 0] /= 2
            first_epoch = first_epoch * 2
        first_step = first_epoch // per_step
        worn = readings.astype(np.float32)
        np.copyto(worn, np.nan, where=flags[:, None] > WORN)
        epochs = slide(state["epochs"], worn)
        latest = self._summarised(
            epochs[..., None] if per_step == 1 else sliding_window_view(epochs, per_step, axis=-1)
        )
        cut = Cutter(per_step, int(first_epoch[0] % per_step), flags.shape[-1])
        all_steps, own = latest[..., cut.step_ends], 1 + len(scorer.channels)
        steps, latest = all_steps[:, :own], latest[:, :own]
        series = slide(state["steps"], steps)
        profile = scorer.learn(
            state["scorer"], steps if scorer.channels else steps[:, 0], first_step
        )
        wear_profile = waiting_profile = np.empty(0)
        if wear:
            wear_steps = all_steps[
                :, [0, *range(own, 1 + len(self.channels))] if wear.channels else 0
            ]
            learned = wear.learn_beside(profile, state["wear"], wear_steps, first_step)
            wear_profile = learned.astype(np.float32)
            newest = wear_profile[:, :-1].swapaxes(1, 2)
            waiting_profile = slide_as_kept(state["wear_context"], newest)
        recent_flags = slide_as_kept(state["flags"], flags)
        return _Intake(
            cut, flags, recent_flags, latest, series, profile, wear_profile, waiting_profile
        )

    def _provisionals(
        self, state: Records, intake: "_Intake", scores: Scores | None
    ) -> Provisionals:
        scorer, wear, cut, flags = self.chain.scorer, self.chain.wear, intake.cut, intake.flags
        if scores is None:
            windows = self._for_scorer(cut.trailing(intake.series, intake.latest, scorer.history))
            scores = scorer.provisional(windows, intake.profile[:, cut.step_of_epoch])
        asleep, probabilities = self._tracks(scores, intake.latest[:, 0])
        for number, rescorer in enumerate(self.chain.rescorers):
            states = slide(state[f"provisional{number}"], asleep[..., cut.step_ends])
            rescored = rescorer.provisional(cut.trailing(states, asleep, rescorer.history))
            asleep, probabilities = _rescored(rescored, asleep)
        off_wrist = np.zeros(flags.shape, bool)
        if wear:
            off_wrist = wear.provisional(
                cut.trailing(intake.series[:, 0], intake.latest[:, 0], wear.history),
                intake.wear_profile[:, cut.step_of_epoch].astype(np.float64),
            )
        warming_up = np.zeros(flags.shape, bool) if scores.warming_up is None else scores.warming_up
        tracks = track_states(asleep, probabilities, off_wrist, flags)
        if self._halved:  # the second minute has seen the whole epoch
            return Provisionals(every_other(tracks, 1), warming_up[:, 1::2])
        return Provisionals(tracks, warming_up)

    def _finals(
        self, state: Records, intake: "_Intake", scores: Scores | None = None
    ) -> Finals | None:
        wear, per_step, cut = self.chain.wear, self._per_step, intake.cut
        if not cut.new_steps:
            return None
        asleep, probabilities = self._final_scores(state, intake, scores)
        width = cut.new_steps + self._longest_hold
        flags = intake.recent_flags[:, per_step - 1 - cut.phase :][:, : width * per_step]
        begin, end = np.zeros(len(state), np.int64), np.full(len(state), width)
        off_wrist = np.zeros((len(state), width), bool)
        if wear:
            asleep = slide_as_kept(state["waiting_states"], asleep)
            probabilities = slide_as_kept(state["waiting_probabilities"], probabilities)
            begin += self._longest_hold - state["held"]
            unflagged = (flags == UNFLAGGED).reshape(len(state), width, per_step).any(axis=-1)
            usual, counts = self.chain.usual_lookahead, intake.series[:, 0]
            off_wrist, end = final_wear(
                wear, usual, counts, intake.waiting_profile, unflagged, begin
            )
            state["held"] = width - end
        if per_step > 1:
            asleep, probabilities, off_wrist = (
                np.repeat(asleep, per_step, axis=-1),
                np.repeat(probabilities, per_step, axis=-1),
                np.repeat(off_wrist, per_step, axis=-1),
            )
        begin, end = begin * per_step, end * per_step
        tracks = track_states_between(asleep, probabilities, off_wrist, flags, begin, end)
        offset = -cut.phase - self.chain.lookahead * per_step
        if self._halved:  # the first minute keeps within the declared look-ahead
            skip = offset % 2
            begin, end = (begin - skip + 1) // 2, (end - skip + 1) // 2
            return Finals(every_other(tracks, skip), (offset + skip) // 2, begin, end)
        return Finals(tracks, offset, begin, end)

    def _summarised(self, epochs: Floats) -> Floats:
        scorer = self.chain.scorer
        steps = [scorer.summarise(epochs[:, 0])]
        for place, channel in enumerate(self.channels, start=1):
            steps.append(scorer.summarise_channel(channel, epochs[:, place]))
        return np.stack(steps, axis=1, dtype=np.float32).astype(np.float64)

    def _for_scorer(self, windows: Floats) -> Floats:
        return windows.swapaxes(1, 2) if self.chain.scorer.channels else windows[:, 0]

    def _tracks(self, scores: Scores, scored_steps: Floats) -> tuple[Floats, Floats]:
        probabilities = np.full((len(scored_steps), 2, scored_steps.shape[-1]), np.nan)
        if self._staging and scores.stage is not None:
            states = np.stack([scores.stage, scores.stage], axis=1)
        else:
            states = np.stack([scores.sleep, scores.rest], axis=1)
            for track, given in enumerate((scores.sleep_probability, scores.rest_probability)):
                if given is not None:
                    probabilities[:, track] = given
        asleep = states.astype(np.float64)
        np.copyto(asleep, np.nan, where=np.isnan(scored_steps)[:, None])
        return asleep, probabilities

    def _final_inputs(self, intake: "_Intake") -> tuple[Floats, Floats]:
        reach = self.chain.scorer.history + self.chain.scorer.lookahead
        windows = centred(intake.series, reach, intake.cut.new_steps)
        return self._for_scorer(windows), intake.profile[:, :-1]

    def _final_scores(
        self, state: Records, intake: "_Intake", scores: Scores | None
    ) -> tuple[Floats, Floats]:
        """One result for each new step, describing the step `usual_lookahead` before it."""
        scorer = self.chain.scorer
        scores = scores or scorer.final(*self._final_inputs(intake))
        end = intake.series.shape[-1] - scorer.lookahead
        scored_steps = intake.series[:, 0, end - intake.cut.new_steps : end]
        asleep, probabilities = self._tracks(scores, scored_steps)
        for number, rescorer in enumerate(self.chain.rescorers):
            asleep, probabilities = _final_rescored(rescorer, state[f"final{number}"], asleep)
        return asleep, probabilities


class _Intake(NamedTuple):
    """The inputs that a call's provisional and final states share."""

    cut: Cutter
    flags: Codes
    recent_flags: Codes  # those that still wait for a final, then the new ones
    latest: Floats  # for each epoch, the step's length of time that ends with it
    series: Floats  # the steps kept from before, then the new ones
    profile: Floats
    wear_profile: NDArray[np.floating]
    waiting_profile: NDArray[np.floating]


def _counts_optional(readings: Floats, flags: Codes, channels: int) -> tuple[Floats, Codes]:
    """An epoch that has a further reading is not missing. Its count, which nobody reads, is 0."""
    uncounted = (flags == State.MISSING) & ~np.isnan(readings[:, 1 : 1 + channels]).all(axis=1)
    readings = readings.copy()
    readings[:, 0][uncounted] = 0
    return readings, np.where(uncounted, np.int8(WORN), flags)


def _rescored(asleep: Bools, before: Floats) -> tuple[Floats, Floats]:
    # A scorer's probability does not describe a rescored state.
    return np.where(np.isnan(before), np.nan, asleep), np.full(before.shape, np.nan)


def _final_rescored(rescorer: Rescorer, kept: Floats, asleep: Floats) -> tuple[Floats, Floats]:
    windows = centred(slide(kept, asleep), rescorer.history + rescorer.lookahead, asleep.shape[-1])
    return _rescored(rescorer.final(windows), windows[..., rescorer.history])
