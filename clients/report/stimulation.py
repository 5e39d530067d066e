"""Responses to stimulation, a muscle at a time: stimulated jitter, trains, and the number of motor units."""

import numpy as np

from ...dsp.clinical.jitter_limits import PUBLISHED
from ...dsp.clinical.muscles import Muscle
from ...dsp.clinical.responses import DECREMENT_LIMIT_PCT
from ...dsp.events import Decrement, StimulatedJitter, Waveform
from ...dsp.jitter.criteria import high_passed
from ..curation.capture import Capture
from ..labels import clock, figure
from . import charts
from .exam import size_unit
from .first_page import marked, title_of
from .html import Html, facts, note, table, tag
from .options import ReportOptions

_COLOUR = "#0072B2"
_UNTRIED = "Stimulated jitter and decrement have been tested on simulated and assembled signals only."


def _fibre_rows(
    site: StimulatedJitter, limit_us: float | None, size: str, options: ReportOptions
) -> list[list[object]]:
    rows: list[list[object]] = []
    for fibre in site.fibres:
        drawing, at_ms, whole = "", fibre.latency_us / 1000, fibre.whole
        if stack := site.stack:
            sharp = high_passed(np.ascontiguousarray(stack.samples.T), 1e6 / stack.rate_hz).T
            wave, span = Waveform(sharp, stack.rate_hz, stack.start_ms), (at_ms - 1, at_ms + 1)
            drawing = charts.waves(wave, span, _COLOUR, size, [at_ms], 170, options.negative_up)
        numbers: list[object] = ["–"] * 3
        if whole:
            mcd = f"{whole.mcd_us:.1f} ({whole.mcd_low_us:.0f} to {whole.mcd_high_us:.0f})"
            blocking = figure(whole.blocking_pct, 1) if whole.blocking_low_pct else "none shown"
            numbers = [whole.n, marked(mcd, bool(limit_us and whole.mcd_us > limit_us)), blocking]
        about = [clock(site.start_s), figure(site.rate_hz, 1), drawing, f"{at_ms:.2f}"]
        rows.append([*about, *numbers, fibre.reason or fibre.warning])
    return rows or [[clock(site.start_s), figure(site.rate_hz, 1), *["–"] * 5, site.reason]]


def _jitter(muscle: Muscle, size: str, options: ReportOptions) -> list[Html]:
    study, limits = muscle.stimulated, muscle.stimulated.limits
    columns = ["From", "Rate Hz", "Last sweeps", "Latency ms", "n", "MCD µs (95%)", "Blocking %", "Remark"]
    limit_us = limits.pair_mcd_us if limits else None
    rows = [row for site in muscle.responses.sites for row in _fibre_rows(site, limit_us, size, options)]
    over = bool(limits and study.outside_limits is not None and (study.mean_mcd_us or 0) > limits.mean_mcd_us)
    tally = [
        ("Fibres", f"{study.counted} of {study.target}"),
        ("Mean MCD µs", marked(figure(study.mean_mcd_us, 1), over)),
    ]
    said = "No limits are published for stimulated jitter in this muscle."
    if limits:
        said = f"▲ over the limits for stimulation: mean {limits.mean_mcd_us:g} µs, one fibre {limit_us:g} µs."
        said += f" {PUBLISHED}."
    return [tag("h3", "Stimulated jitter"), facts(tally), table(columns, rows), note(said)]


def _side_by_side(train: Decrement, size: str, options: ReportOptions) -> Html:
    each = train.responses
    row = Waveform(each.samples.T.reshape(-1, 1), each.rate_hz, 0.0)
    span = (0, 1000 * len(row.samples) / row.rate_hz)
    return charts.waves(row, span, _COLOUR, size, (), 260, options.negative_up)


def _trains(muscle: Muscle, size: str, options: ReportOptions) -> list[Html]:
    columns = ["At", "Stimuli", "Responses", f"First {size}", "Change %", "Decrement %", "Of area %", "Remark"]
    rows = (
        [
            clock(train.time_s),
            f"{train.stimuli} at {train.rate_hz:.1f} Hz",
            _side_by_side(train, size, options),
            figure(train.amplitude),
            figure(increment, 1),
            marked(figure(train.decrement_pct, 1), (train.decrement_pct or 0) > DECREMENT_LIMIT_PCT),
            figure(train.area_decrement_pct, 1),
            train.reason,
        ]
        for train, increment in zip(muscle.responses.trains, muscle.responses.increments_pct(), strict=True)
    )
    said = (
        "Amplitudes are peak to peak. Decrement is from the first response to the smaller of the fourth and fifth; "
        f"▲ over the usual limit of {DECREMENT_LIMIT_PCT:g}%. Change is of the first response, from the first train."
    )
    return [tag("h3", "Repetitive stimulation"), table(columns, rows), note(said)]


def _m_wave(muscle: Muscle, size: str) -> list[Html]:
    figures = muscle.figures
    lines = [("Stimuli", str(len(muscle.responses.stimuli)))] * bool(muscle.responses.stimuli)
    lines += [(f"M-wave, peak to peak, {size}", figure(figures["m_wave"]))] * bool(figures["m_wave"])
    if not figures["mune"]:
        return [facts(lines)]
    high = figure(figures["mune_high"]) if figures["mune_high"] else "no bound"
    number = (
        f"{figure(figures['mune'])} (95%: {figure(figures['mune_low'])} to {high}), from {figures['mune_units']} units"
    )
    said = "The estimate assumes that the M-wave was maximal, and falls as the effort rises."
    return [facts([*lines, ("Motor unit number estimate", number)]), note(said)]


def stimulation_sections(capture: Capture, options: ReportOptions) -> list[Html]:
    sections, size = [], size_unit(capture)
    for muscle in capture.muscles():
        if muscle.responses.stimuli or muscle.figures["mune"]:
            parts = _m_wave(muscle, size)
            parts += _jitter(muscle, size, options) if muscle.responses.sites else []
            parts += _trains(muscle, size, options) if muscle.responses.trains else []
            sections.append(tag("section", tag("h2", f"Stimulation: {title_of(muscle)}"), *parts, note(_UNTRIED)))
    return sections
