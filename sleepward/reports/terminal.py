"""A report for a terminal of 80 columns."""

import textwrap
from collections.abc import Iterator
from datetime import datetime, tzinfo

from dashboards.words import UNKNOWN, clock, length, number
from stream_scoring.daily.clock import clock_minutes
from stream_scoring.daily.nights import average_nights
from stream_scoring.daily.records import Night, Rhythm, TimeSource
from stream_scoring.daily.report import Report

_WIDTH = 80
_NIGHT_ROW = "{:<10} {:>7} {:>7} {:>7} {:>7} {:>6} {:>6} {:>7} {:>6} {:>6}"


def report_lines(report: Report) -> Iterator[str]:
    yield from _nights(report)
    yield ""
    yield from _rhythm(report.rhythms)
    yield ""
    yield from _alerts(report)


def _nights(report: Report) -> Iterator[str]:
    if not report.nights:
        yield "The recording holds no night."
        return
    yield _NIGHT_ROW.format(
        "Night of", "Bed", "Got up", "In bed", "Asleep", "WASO", "Effic.", "Wakings", "Naps", "24 h"
    )
    for night in report.nights:
        if night.valid:
            yield _night_row(night, report.zone)
        else:
            yield f"{night.date}  not valid: {night.invalid_reason}"
    mean = average_nights(report.nights, report.zone)
    if mean.nights > 1:
        yield _NIGHT_ROW.format(
            f"Mean of {mean.nights}",
            clock(mean.bed_clock_minutes),
            clock(mean.get_up_clock_minutes),
            "",
            length(mean.total_sleep_minutes),
            length(mean.waso_minutes),
            number(mean.efficiency_percent, 0, "%"),
            "",
            length(mean.nap_minutes),
            length(mean.sleep_24h_minutes),
        )
        spreads = length(mean.bed_sd_minutes), length(mean.get_up_sd_minutes)
        yield _NIGHT_ROW.format("SD", *spreads, *[""] * 7).rstrip()
    yield "~ estimated from movement. Lengths are h:mm. WASO: awake after falling asleep."


def _night_row(night: Night, zone: tzinfo) -> str:
    def edge(at: int | None, source: TimeSource | None) -> str:
        return (
            UNKNOWN if at is None else "~" * (source == "estimate") + clock(clock_minutes(at, zone))
        )

    return _NIGHT_ROW.format(
        night.date,
        edge(night.bed_time, night.bed_time_source),
        edge(night.get_up_time, night.get_up_time_source),
        length(night.time_in_bed_minutes),
        length(night.total_sleep_minutes),
        length(night.waso_minutes),
        number(night.efficiency_percent, 0, "%"),
        number(night.awakenings),
        length(night.nap_minutes),
        length(night.sleep_24h_minutes),
    )


def _rhythm(rhythms: list[Rhythm]) -> Iterator[str]:
    measured = [rhythm for rhythm in rhythms if rhythm.l5_counts is not None]
    if not measured:
        yield "Rhythm: needs three days of wear within a week."
        return
    last = measured[-1]
    yield f"Rhythm of the 7 days to {last.date} ({last.coverage_percent:.0f}% worn)"
    l5 = f"{number(last.l5_counts, 1)} from {clock(last.l5_onset_clock_minutes)}"
    m10 = f"{number(last.m10_counts, 1)} from {clock(last.m10_onset_clock_minutes)}"
    cosinor = f"{number(last.mesor_counts, 1)}, {number(last.amplitude_counts, 1)}"
    for label, value in (
        ("Interdaily stability (IS)", number(last.interdaily_stability, 2)),
        ("Intradaily variability (IV)", number(last.intradaily_variability, 2)),
        ("Least active 5 h (L5), counts/min", l5),
        ("Most active 10 h (M10), counts/min", m10),
        ("Relative amplitude (RA)", number(last.relative_amplitude, 2)),
        ("Sleep regularity index (SRI)", number(last.sleep_regularity_index, 0)),
        ("Cosinor mesor, amplitude, peak", f"{cosinor}, {clock(last.acrophase_clock_minutes)}"),
        ("Dominant period", number(last.dominant_period_hours, 1, " h")),
    ):
        yield f"  {label:<36}{value}"


def _alerts(report: Report) -> Iterator[str]:
    if not report.alerts:
        compared = any(night.usual for night in report.nights)
        yield "No alerts." if compared else "No alerts; too few valid nights to know the usual."
        return
    yield "Alerts"
    for alert in report.alerts:
        for at, text in alert.as_told():
            when = f"  {datetime.fromtimestamp(at, report.zone):%Y-%m-%d %H:%M}  "
            yield from textwrap.wrap(
                text, _WIDTH, initial_indent=when, subsequent_indent=" " * len(when)
            )
