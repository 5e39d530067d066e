"""The clinical, decomposition and jitter summaries (after Stashuk 1999, 2.3)."""

from typing import Any

import numpy as np

from ...dsp.clinical.jitter_study import StudyPair
from ...dsp.events import Waveform
from ...dsp.jitter.criteria import high_passed
from ...dsp.metrics.firing import HISTOGRAM_BIN_S, filter_intervals, instantaneous_rates
from ...dsp.metrics.potential import MACRO_MEASURES
from ...errors import UserError
from ..curation.capture import Capture
from ..curation.close_ups import stack_discharges
from ..labels import colour_of, counted, figure
from . import charts
from .html import Html, note, table, tag
from .options import ReportOptions


def size_unit(capture: Capture) -> str:
    return "µV" if capture.info.calibrated else "counts"


def label(capture: Capture, unit: int) -> Html:
    return charts.unit_label(unit, capture.measures(unit).get("name"))


def _potential(capture: Capture, unit: int, options: ReportOptions) -> Html | str:
    template, measures = capture.units[unit].template, capture.measures(unit)
    if template is None:
        return "–"
    markers = (measures["onset_ms"], measures["end_ms"])
    return charts.waves(
        template,
        (min(-10, markers[0] - 1), max(15, markers[1] + 1)),
        colour_of(unit),
        size_unit(capture),
        markers,
        negative_up=options.negative_up,
    )


def _figures(measures: dict[str, Any], places: dict[str, int]) -> list[str]:
    return [figure(measures.get(name), digits) for name, digits in places.items()]


def clinical_summary(capture: Capture, options: ReportOptions) -> Html:
    size, valid = size_unit(capture), [unit for unit, update in capture.units.items() if update.valid]
    places = {
        "amplitude": 0,
        "duration_ms": 1,
        "phases": 0,
        "turns": 0,
        "area": 0,
        "thickness_ms": 2,
        "size_index": 2,
        "rate_hz": 1,
    }
    columns = [
        "Unit",
        "Potential",
        f"Amplitude {size}",
        "Duration ms",
        "Phases",
        "Turns",
        f"Area {size}·ms",
        "Thickness ms",
        "Size index",
        "Rate Hz",
    ]
    rows: list[list[Any]] = [
        [label(capture, unit), _potential(capture, unit, options), *_figures(capture.measures(unit), places)]
        for unit in valid
    ]
    values = {
        name: [m[name] for unit in valid if (m := capture.measures(unit)).get(name) is not None] for name in places
    }
    pooled = len(capture.muscles()) > 1  # a mean is of one muscle
    rows.append(
        [
            "Mean",
            counted(len(valid), "valid unit"),
            *(
                figure(np.mean(v) if v and not pooled else None, 1 if name in ("phases", "turns") else places[name])
                for name, v in values.items()
            ),
        ]
    )
    parts = [
        tag("h2", "Motor unit potentials"),
        table(columns, rows),
        note(f"{options.upward} Grey lines mark onset and end. Further channels are drawn in grey."),
    ]
    if others := [unit for unit in capture.units if unit not in valid]:
        reasons = ([label(capture, unit), len(capture.trains[unit]), capture.units[unit].reason] for unit in others)
        parts += [
            tag("h3", "Trains that are not valid, and are left out above"),
            table(["Unit", "Discharges", "Why"], reasons),
        ]
    if macros := [(unit, macro) for unit in valid if (macro := capture.units[unit].macro)]:
        places: dict[str, int] = dict.fromkeys(MACRO_MEASURES, 0)
        columns = [
            "Unit",
            "Macro potential",
            f"Amplitude {size}",
            f"Area {size}·ms",
            "Duration ms",
            f"Negative peak {size}",
            f"Its area {size}·ms",
            "Its duration ms",
            f"Twitch {size}·ms/s",
        ]
        rows = [
            [
                label(capture, u),
                charts.waves(macro, (-40, 60), colour_of(u), size, negative_up=options.negative_up),
                *_figures(capture.measures(u), places),
            ]
            for u, macro in macros
        ]
        parts += [tag("h3", "Macro potentials"), table(columns, rows)]
    return tag("section", *parts)


def decomposition_summary(capture: Capture) -> Html:
    rows = []
    for unit, times in capture.trains.items():
        measures, update, colour = capture.measures(unit), capture.units[unit], colour_of(unit)
        rates = instantaneous_rates(times, filter_intervals(np.diff(times))) if measures["firing"] == "tonic" else None
        drawings = (
            charts.train(times, rates, max(capture.meta["duration_s"], 1), colour),
            charts.histogram(measures["interval_histogram"], 1000 * HISTOGRAM_BIN_S, "ms", colour),
        )
        accuracy = figure(update.accuracy and 100 * update.accuracy) + " (not valid)" * (not update.valid)
        rows.append(
            [
                label(capture, unit),
                *drawings,
                len(times),
                *_figures(measures, {"interval_ms": 0, "interval_cov": 2, "identification_pct": 0}),
                accuracy,
            ]
        )
    columns = ["Unit", "Discharges and rate", "Intervals", "n", "Mean ms", "COV", "Found %", "Accuracy %"]
    return tag(
        "section", tag("h2", "Decomposition"), table(columns, rows), note("Accuracy is each unit's own estimate.")
    )


def pair_sweeps(capture: Capture, row: StudyPair, options: ReportOptions, width: int) -> Html | str:
    """The latest timed discharges, high-passed and aligned on the first spike. Nothing if the signal has gone."""
    try:
        stack, marks_ms = stack_discharges(capture, row.unit)
    except UserError:
        return ""
    assert marks_ms is not None
    index = [pair.pair for pair in capture.jitter[row.unit].pairs].index(row.pair.pair)
    (first_ms, second_ms), late_ms = row.pair.fibres_ms, marks_ms[:, index, 0] - row.pair.fibres_ms[0]
    sweeps = high_passed(np.ascontiguousarray(stack.samples.T), 1e6 / stack.rate_hz)
    samples = np.arange(sweeps.shape[1])
    aligned = [
        np.interp(samples + late * stack.rate_hz / 1000, samples, sweep)
        for sweep, late in zip(sweeps, late_ms.tolist(), strict=True)
        if np.isfinite(late)
    ]
    wave = Waveform(np.array(aligned or sweeps, np.float32).T, stack.rate_hz, stack.start_ms)
    span, size = (first_ms - 0.8, second_ms + 1), size_unit(capture)
    return charts.waves(wave, span, colour_of(row.unit), size, row.pair.fibres_ms, width, options.negative_up)


def _pair_row(capture: Capture, row: StudyPair, options: ReportOptions) -> list[Any]:
    pair, whole = row.pair, row.pair.whole
    assert whole is not None
    drawing = pair_sweeps(capture, row, options, 170) or "–"
    mcd = tag("b", f"{whole.mcd_us:.1f}"), f" ({whole.mcd_low_us:.0f} to {whole.mcd_high_us:.0f})"
    methods = " and ".join(method.title() for method in pair.methods)
    numbers = figure(pair.ipi_us), whole.n, tag("span", *mcd), figure(whole.msd_us, 1), figure(whole.blocking_pct, 1)
    return [label(capture, row.unit), row.site, drawing, *numbers, methods, row.excluded]


def jitter_summary(capture: Capture, options: ReportOptions) -> Html:
    pairs, parts = [row for muscle in capture.muscles() for row in muscle.study.pairs], [tag("h2", "Every fibre pair")]
    if pairs:
        columns = [
            "Unit",
            "Site",
            "Last discharges",
            "Interval µs",
            "n",
            "MCD µs (95%)",
            "MSD µs",
            "Blocking %",
            "Found by",
            "Remark",
        ]
        parts.append(table(columns, (_pair_row(capture, row, options) for row in pairs)))
    places = {"fibre_count": 0, "jiggle": 2, "acceleration_jiggle": 2}
    rows = (
        [
            label(capture, u),
            *_figures(capture.measures(u), places),
            capture.jitter[u].reason if u in capture.jitter else "",
        ]
        for u in capture.units
    )
    parts += [
        tag("h3", "Stability of each unit"),
        table(["Unit", "Near fibres", "Jiggle", "Acceleration jiggle", "Why there is no pair"], rows),
    ]
    return tag("section", *parts)
