"""The tables with a row for each unit: its MUAP, its firing and its jitter (after Stashuk 1999, 2.3)."""

from collections.abc import Iterable

import numpy as np

from ...dsp.clinical.jitter_study import StudyPair
from ...dsp.events import JitterEstimate, Waveform
from ...dsp.jitter.criteria import high_passed
from ...dsp.measures import number_of
from ...dsp.metrics.firing import HISTOGRAM_BIN_S, filter_intervals, instantaneous_rates
from ...errors import UserError
from ..curation.capture import Capture
from ..curation.close_ups import stack_discharges
from ..labels import colour_of, counted, figure, shown
from . import charts
from .blocks import Block, Heading, Loose, Span, Swatch, note, table
from .options import ReportOptions

_SHAPE = {
    "amplitude": "Amplitude {}",
    "duration_ms": "Duration ms",
    "phases": "Phases",
    "turns": "Turns",
    "area": "Area {}·ms",
    "thickness_ms": "Thickness ms",
    "size_index": "Size index",
    "rate_hz": "Rate Hz",
}
_MACRO = {
    "macro_amplitude": "Amplitude {}",
    "macro_area": "Area {}·ms",
    "macro_duration_ms": "Duration ms",
    "macro_negative_amplitude": "Negative peak {}",
    "macro_negative_area": "Its area {}·ms",
    "macro_negative_duration_ms": "Its duration ms",
    "electrotonic_twitch": "Twitch {}·ms/s",
}
_FIRING = {"interval_ms": "Mean IDI ms", "interval_cov": "CoV", "identification_pct": "Found %"}
_STABILITY = {"fibre_count": "Near fibres", "jiggle": "Jiggle", "acceleration_jiggle": "Acceleration jiggle"}


def size_unit(capture: Capture) -> str:
    return "µV" if capture.info.calibrated else "counts"


def label(capture: Capture, unit: int) -> Loose:
    update = capture.units[unit]
    words = filter(None, (str(unit), update.group, update.measures.get("name")))
    return Swatch(colour_of(unit)), Span(" ".join(words), "bold")


def template_chart(capture: Capture, unit: int, options: ReportOptions, scale: float | None = None) -> Loose:
    template, measures = capture.units[unit].template, capture.units[unit].measures
    if template is None or "onset_ms" not in measures:
        return ""
    markers_ms = measures["onset_ms"], measures["end_ms"]
    span_ms, colours = (min(-14, markers_ms[0] - 1), max(18, markers_ms[1] + 1)), (colour_of(unit), charts.GREY)
    return charts.waves(
        template,
        span_ms,
        colours,
        size_unit(capture),
        markers_ms=markers_ms,
        negative_up=options.negative_up,
        scale=scale,
    )


def _cells(capture: Capture, unit: int, names: Iterable[str]) -> list[str]:
    measures = capture.measures(unit)
    return [shown(name, number_of(measures, name)) for name in names]


def _mean(capture: Capture, units: list[int], name: str) -> str:
    values = [value for unit in units if (value := number_of(capture.measures(unit), name)) is not None]
    mean = float(np.mean(values)) if values else None
    return figure(mean, 1) if name in ("phases", "turns") else shown(name, mean)


def clinical_summary(capture: Capture, options: ReportOptions) -> list[Block]:
    size, valid = size_unit(capture), [unit for unit, update in capture.units.items() if update.valid]
    rows = [[label(capture, u), template_chart(capture, u, options), *_cells(capture, u, _SHAPE)] for u in valid]
    if len(capture.muscles()) == 1:  # a mean is of one muscle
        rows.append(["Mean", counted(len(valid), "valid unit"), *(_mean(capture, valid, name) for name in _SHAPE)])
    blocks: list[Block] = [
        Heading("Motor unit potentials"),
        table(["Unit", "Template", *(title.format(size) for title in _SHAPE.values())], rows),
        note(f"{options.upward} Grey lines mark onset and end. Further channels are drawn in grey."),
    ]
    if others := [update for update in capture.units.values() if not update.valid]:
        reasons = ([label(capture, each.unit), len(capture.trains[each.unit]), each.reason] for each in others)
        blocks += [Heading("Trains that are not valid, and are left out above", 3)]
        blocks += [table(["Unit", "Discharges", "Why"], reasons)]
    if macros := {unit: macro for unit in valid if (macro := capture.units[unit].macro)}:
        drawn = {
            u: charts.waves(macro, (-40, 60), [colour_of(u)], size, negative_up=options.negative_up)
            for u, macro in macros.items()
        }
        rows = [[label(capture, unit), drawn[unit], *_cells(capture, unit, _MACRO)] for unit in macros]
        columns = ["Unit", "Macro potential", *(title.format(size) for title in _MACRO.values())]
        blocks += [Heading("Macro potentials", 3), table(columns, rows)]
    return blocks


def decomposition_summary(capture: Capture) -> list[Block]:
    rows = []
    for unit, times in capture.trains.items():
        measures, update, colour = capture.measures(unit), capture.units[unit], colour_of(unit)
        rates = instantaneous_rates(times, filter_intervals(np.diff(times))) if measures["firing"] == "tonic" else None
        train = charts.train(times, rates, max(capture.meta["duration_s"], 1), colour)
        intervals = charts.histogram(measures["interval_histogram"], 1000 * HISTOGRAM_BIN_S, "ms", colour)
        accuracy = figure(update.accuracy and 100 * update.accuracy) + " (not valid)" * (not update.valid)
        rows.append([label(capture, unit), train, intervals, len(times), *_cells(capture, unit, _FIRING), accuracy])
    columns = ["Unit", "Discharges and rate", "IDIs", "n", *_FIRING.values(), "Accuracy %"]
    explained = "An IDI is an inter-discharge interval. Accuracy is each unit's own estimate."
    return [Heading("Decomposition"), table(columns, rows), note(explained)]


def pair_sweeps(capture: Capture, row: StudyPair, options: ReportOptions) -> Loose:
    """The latest timed discharges, high-passed and aligned on the first spike. Nothing if the signal has gone."""
    try:
        stack, marks_ms = stack_discharges(capture, row.unit)
    except UserError:
        return ""
    assert marks_ms is not None
    index = [pair.pair for pair in capture.jitter[row.unit].pairs].index(row.pair.pair)
    fibres_ms, late_ms = row.pair.fibres_ms, marks_ms[:, index, 0] - row.pair.fibres_ms[0]
    sweeps = high_passed(np.ascontiguousarray(stack.samples.T), 1e6 / stack.rate_hz)
    samples = np.arange(sweeps.shape[1])
    aligned = [
        np.interp(samples + late * stack.rate_hz / 1000, samples, sweep)
        for sweep, late in zip(sweeps, late_ms.tolist(), strict=True)
        if np.isfinite(late)
    ]
    wave = Waveform(np.array(aligned or sweeps, np.float32).T, stack.rate_hz, stack.start_ms)
    span_ms, colours = (fibres_ms[0] - 0.8, fibres_ms[1] + 1), [colour_of(row.unit)]
    return charts.waves(
        wave, span_ms, colours, size_unit(capture), markers_ms=fibres_ms, negative_up=options.negative_up
    )


def mcd_text(estimate: JitterEstimate) -> str:
    return f"{shown('mcd_us', estimate.mcd_us)} ({figure(estimate.mcd_low_us)} to {figure(estimate.mcd_high_us)})"


def blocking_text(estimate: JitterEstimate) -> str:
    low, high = figure(estimate.blocking_low_pct), figure(estimate.blocking_high_pct)
    if estimate.blocking_reason:
        return f"at least {low}%: {estimate.blocking_reason}"
    return f"{figure(estimate.blocking_pct)}% ({low} to {high})" if estimate.blocking_low_pct else "none shown"


def _pair_row(capture: Capture, row: StudyPair, options: ReportOptions) -> list[Loose]:
    pair, whole = row.pair, row.pair.whole
    assert whole is not None
    numbers = figure(pair.ipi_us), whole.n, mcd_text(whole), figure(whole.msd_us, 1), blocking_text(whole)
    methods = " and ".join(method.title() for method in pair.methods)
    return [label(capture, row.unit), row.site, pair_sweeps(capture, row, options), *numbers, methods, row.excluded]


def jitter_summary(capture: Capture, options: ReportOptions) -> list[Block]:
    blocks: list[Block] = [Heading("Every fibre pair")]
    if pairs := [row for muscle in capture.muscles() for row in muscle.study.pairs]:
        columns = ["Unit", "Site", "Last discharges", "Interval µs", "n", "MCD µs (95%)", "MSD µs", "Blocking"]
        blocks.append(table([*columns, "Found by", "Remark"], (_pair_row(capture, row, options) for row in pairs)))
    reasons = {unit: update.reason for unit, update in capture.jitter.items()}
    rows = ([label(capture, u), *_cells(capture, u, _STABILITY), reasons.get(u, "")] for u in capture.units)
    stability = table(["Unit", *_STABILITY.values(), "Why there is no pair"], rows)
    return [*blocks, Heading("Stability of each unit", 3), stability]
