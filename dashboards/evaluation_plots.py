"""Plots of an evaluation. Each `draw_` function takes its axes; each `_figure` lays some out."""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime, tzinfo

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from stream_scoring.epochs import MAIN_TRACKS, State, Track
from stream_scoring.evaluation.comparison import TIMINGS, Timing, labelled_tracks, usable_labels
from stream_scoring.evaluation.group import Figures, daily_minutes
from stream_scoring.offline.recording import Recording, ScoredRecording
from stream_scoring.operators import Bools, Floats

Results = Mapping[tuple[str, Timing], Figures]

# From Okabe and Ito's palette, which stays distinct under colour blindness.
_BLUE, _ORANGE, _RED, _GREEN, _GREY = "#0072B2", "#E69F00", "#D55E00", "#009E73", "#BBBBBB"
_LEGEND = {
    "scored": _BLUE,
    "labelled": _GREEN,
    "final differs from label": _RED,
    "off-wrist": _ORANGE,
    "missing or unlabelled": _GREY,
}


def states_figure(
    recording: Recording, scored: ScoredRecording, specs: Sequence[str], zone: tzinfo
) -> Figure:
    """Counts above the states, and the labels where there are any (González, figures 27, 30)."""
    figure = Figure(figsize=(13, 6), layout="constrained")
    counts, states = figure.subplots(2, sharex=True, height_ratios=(2, 3))
    days = recording.time / 86400
    counts.fill_between(days, recording.count, step="post", color="#333333", linewidth=0.3)
    counts.set_yscale("function", functions=(lambda y: np.sqrt(np.abs(y)), np.square))
    counts.set(ylabel="Count (square-root scale)", ylim=(0, None))
    counts.set_title(f"Sleep by {specs[Track.SLEEP]}, rest by {specs[Track.REST]}")
    draw_states(states, recording, scored)
    locator = AutoDateLocator(tz=zone)  # type: ignore[no-untyped-call]
    states.xaxis.set_major_locator(locator)
    states.xaxis.set_major_formatter(
        ConciseDateFormatter(locator, tz=zone)  # type: ignore[no-untyped-call]
    )
    start = datetime.fromtimestamp(recording.epochs[0].time, UTC).astimezone(zone)
    states.set_xlabel(f"Local time ({start:UTC%z} at the start)")
    handles = [Patch(color=colour, label=label) for label, colour in _LEGEND.items()]
    figure.legend(handles=handles, loc="outside lower center", ncols=len(handles), frameon=False)
    return figure


def draw_states(ax: Axes, recording: Recording, scored: ScoredRecording) -> None:
    """One strip for each timing of each track. The x axis is in days since 1970."""
    strips: dict[str, list[tuple[Bools, str]]] = {}
    colours = {State.SLEEP: _BLUE, State.OFF_WRIST: _ORANGE, State.MISSING: _GREY}
    for track in MAIN_TRACKS:
        name = track.name.capitalize()
        for timing in TIMINGS:
            states = getattr(scored, timing)[track]
            strips[f"{name}, {timing}"] = [(states == s, colour) for s, colour in colours.items()]
        if track in labelled_tracks(recording):
            label = usable_labels(recording, track)
            differs = ~np.isnan(label) & ((label == 1) != (scored.final[track] == State.SLEEP))
            strips[f"{name}, label"] = [(label == 1, _GREEN), (np.isnan(label), _GREY)]
            strips[f"{name}, difference"] = [(differs, _RED)]
    edges = np.append(recording.time, recording.time[-1] + recording.epochs[-1].seconds) / 86400
    for place, layers in enumerate(strips.values()):
        for marks, colour in layers:
            ax.broken_barh(_bars(edges, marks), (place - 0.4, 0.8), color=colour, linewidth=0)
    ax.set_yticks(range(len(strips)), list(strips))
    ax.set(xlim=(edges[0], edges[-1]), ylim=(len(strips) - 0.5, -0.5))


def _bars(edges: Floats, marks: Bools) -> list[tuple[float, float]]:
    changes = edges[np.diff(marks, prepend=False, append=False)].reshape(-1, 2)
    return [(start, end - start) for start, end in changes.tolist()]


def comparison_figure(results: Results, track: str) -> Figure:
    figure = Figure(figsize=(12, 1.6 + 0.45 * len(results)), layout="constrained")
    axes = figure.subplots(1, 3, sharey=True)
    for ax, measure in zip(axes, ("kappa", "sensitivity", "specificity"), strict=True):
        draw_comparison(ax, results, measure)
    figure.suptitle(
        f"Agreement with the {track} labels: pooled with its 95% interval, and each recording"
    )
    return figure


def draw_comparison(ax: Axes, results: Results, measure: str) -> None:
    for place, ((_, timing), figures) in enumerate(results.items()):
        apart = [each.measures[measure] for each in figures.recordings]
        ax.plot(apart, np.full(len(apart), place + 0.22), "|", color="#777777", markersize=6)
        pooled, colour = figures.measures[measure], _BLUE if timing == "final" else _ORANGE
        ax.plot([pooled.low, pooled.high], [place, place], color=colour, linewidth=2)
        ax.plot(pooled.value, place, "o", color=colour)
    ax.set_yticks(range(len(results)), [f"{_short(spec)}, {timing}" for spec, timing in results])
    ax.set(xlabel=measure.capitalize(), ylim=(len(results) - 0.4, -0.6))
    ax.grid(axis="x", alpha=0.3)


def bland_altman_figure(results: Results, track: str) -> Figure:
    scorers = len(results) // len(TIMINGS)
    figure = Figure(figsize=(11, 0.6 + 3.4 * scorers), layout="constrained")
    axes = figure.subplots(scorers, len(TIMINGS), sharex=True, sharey=True, squeeze=False)
    for ax, ((spec, timing), figures) in zip(axes.flat, results.items(), strict=True):
        draw_bland_altman(ax, figures)
        ax.set_title(f"{_short(spec)}, {timing}")
        ax.label_outer()
    figure.suptitle(f"Minutes of {track} in each recording (per 24 h if it is longer)")
    return figure


def draw_bland_altman(ax: Axes, figures: Figures) -> None:
    """Each recording's error against its size, with the bias and the 95% limits of agreement."""
    labelled, scored = daily_minutes(figures.recordings)
    ax.plot((scored + labelled) / 2, scored - labelled, "o", color=_BLUE, markersize=4, alpha=0.8)
    ax.axhline(0, color=_GREY, linewidth=1)
    limits = figures.bland_altman
    ax.axhline(limits.bias_minutes, color=_RED, label=f"bias {limits.bias_minutes:+.0f}")
    if np.isfinite(limits.low_minutes):
        label = f"95% limits {limits.low_minutes:+.0f} to {limits.high_minutes:+.0f}"
        ax.axhline(limits.low_minutes, color=_RED, linestyle="--", label=label)
        ax.axhline(limits.high_minutes, color=_RED, linestyle="--")
    ax.set(xlabel="Mean of scored and labelled (min)", ylabel="Scored less labelled (min)")
    ax.legend(fontsize="small")


def _short(spec: str) -> str:
    return spec if len(spec) <= 40 else f"{spec[:18]}...{spec[-18:]}"
