"""Responses to stimulation: stimulated jitter, decrement and increment, and the number of motor units."""

import numpy as np

from ...dsp.clinical.limits import flag_of
from ...dsp.clinical.muscles import Muscle
from ...dsp.clinical.responses import DECREMENT_LIMIT_PCT, INCREMENT_LIMIT_PCT
from ...dsp.events import Decrement, StimulatedJitter, Waveform
from ...dsp.jitter.criteria import high_passed
from ..curation.capture import Capture
from ..labels import counted, figure, shown, title_of
from . import charts
from .blocks import Block, Chart, Heading, LineBreak, Loose, Span, facts, flagged, note, table
from .options import ReportOptions
from .units import blocking_text, mcd_text, size_unit

_COLOUR = "#0072B2"
_UNTRIED = "Stimulated jitter, decrement and increment have been tested on simulated and assembled signals only."
_LIMITS = (
    f"▲ over the usual limit: {DECREMENT_LIMIT_PCT:g}% for a decrement, {INCREMENT_LIMIT_PCT:g}% for an increment."
)


def _over(value: float | None, limit: float, sign: str = "") -> Span:
    return flagged(figure(value, 1) + sign * (value is not None), flag_of(value, (None, limit)))


def _mean_mcd(muscle: Muscle) -> Span:
    study = muscle.stimulated
    limit_us = study.limits.mean_mcd_us if study.limits and study.outside_limits is not None else None
    return flagged(shown("mcd_us", study.mean_mcd_us), flag_of(study.mean_mcd_us, (None, limit_us)))


def _mune(muscle: Muscle) -> str:
    figures = muscle.figures
    if "mune" not in figures:
        return "–"
    high = figure(figures["mune_high"]) if figures["mune_high"] else "no bound"
    return (
        f"{figure(figures['mune'])} (95%: {figure(figures['mune_low'])} to {high}), from {figures['mune_units']} units"
    )


def _summary_row(muscle: Muscle) -> list[Loose]:
    responses = muscle.responses
    falls = [
        (
            _over(train.decrement_pct, DECREMENT_LIMIT_PCT, "%") if not train.reason else "no result",
            f" at {figure(train.rate_hz)} Hz",
            LineBreak(),
        )
        for train in responses.trains
    ]
    rises = [
        (_over(t.facilitation_pct, INCREMENT_LIMIT_PCT, "%"), f" at {figure(t.rate_hz)} Hz", LineBreak())
        for t in responses.trains
        if t.facilitation_pct is not None
    ]
    rises += [
        (_over(each.increment_pct, INCREMENT_LIMIT_PCT, "%"), " across a pause", LineBreak())
        for each in responses.shock_pairs()
    ]
    fibres = (counted(muscle.stimulated.counted, "fibre"), ", ", _mean_mcd(muscle), " µs") if responses.sites else "–"
    m_wave = figure(muscle.figures["m_wave"])
    return [Span(title_of(muscle), "bold"), m_wave, falls or "–", rises or "–", fibres, _mune(muscle)]


def _stimulated(muscles: list[Muscle]) -> list[Muscle]:
    return [muscle for muscle in muscles if muscle.responses.stimuli or "mune" in muscle.figures]


def stimulation_summary(capture: Capture, muscles: list[Muscle]) -> list[Block]:
    """For page 1."""
    if not (rows := [_summary_row(muscle) for muscle in _stimulated(muscles)]):
        return []
    columns = ["Muscle", f"M-wave {size_unit(capture)}", "Decrement", "Increment", "Stimulated jitter", "Motor units"]
    return [Heading("Stimulation"), table(columns, rows), note(_LIMITS)]


def _fibre_rows(
    capture: Capture, site: StimulatedJitter, limit_us: float | None, options: ReportOptions
) -> list[list[Loose]]:
    rows: list[list[Loose]] = []
    about = [capture.moment(site.start_s), figure(site.rate_hz, 1)]
    for fibre in site.fibres:
        chart, at_ms, whole = "", fibre.latency_us / 1000, fibre.whole
        if stack := site.stack:
            sharp = high_passed(np.ascontiguousarray(stack.samples.T), 1e6 / stack.rate_hz).T
            wave, span_ms = Waveform(sharp, stack.rate_hz, stack.start_ms), (at_ms - 1, at_ms + 1)
            chart = charts.waves(
                wave, span_ms, [_COLOUR], size_unit(capture), markers_ms=[at_ms], negative_up=options.negative_up
            )
        numbers: list[Loose] = ["–"] * 3
        if whole:
            numbers = [whole.n, flagged(mcd_text(whole), flag_of(whole.mcd_us, (None, limit_us))), blocking_text(whole)]
        rows.append([*about, chart, figure(at_ms, 2), *numbers, fibre.reason or fibre.warning])
    return rows or [[*about, *["–"] * 5, site.reason]]


def _jitter(capture: Capture, muscle: Muscle, options: ReportOptions) -> list[Block]:
    study, limits = muscle.stimulated, muscle.stimulated.limits
    columns = ["From", "Rate Hz", "Last sweeps", "Latency ms", "n", "MCD µs (95%)", "Blocking", "Remark"]
    limit_us = limits.pair_mcd_us if limits else None
    rows = [row for site in muscle.responses.sites for row in _fibre_rows(capture, site, limit_us, options)]
    said = "myostream holds no limits for stimulated jitter in this muscle."
    if limits:
        said = f"▲ over the limits: mean {limits.mean_mcd_us:g} µs, one fibre {limit_us:g} µs. {limits.name}."
    tally = facts([("Fibres", f"{study.counted} of {study.target}"), ("Mean MCD µs", _mean_mcd(muscle))])
    return [Heading("Stimulated jitter", 3), tally, table(columns, rows), note(said)]


def _side_by_side(train: Decrement, size: str, options: ReportOptions) -> Chart:
    row = Waveform(train.responses.samples.T.reshape(-1, 1), train.responses.rate_hz, 0.0)
    span_ms = (0, 1000 * len(row.samples) / row.rate_hz)
    return charts.waves(row, span_ms, [_COLOUR], size, width=220, negative_up=options.negative_up)


def _trains(capture: Capture, muscle: Muscle, options: ReportOptions) -> list[Block]:
    size = size_unit(capture)
    columns = ["At", "Stimuli", "Responses", f"First {size}", "Change %", "Decrement %", "Of area %", "Increment %"]
    rows = (
        [
            capture.moment(train.time_s),
            f"{train.stimuli} at {figure(train.rate_hz, 1)} Hz",
            _side_by_side(train, size, options),
            figure(train.negative_amplitude) if train.negative_amplitude else f"{figure(train.amplitude)} peak to peak",
            figure(change, 1),
            _over(train.decrement_pct, DECREMENT_LIMIT_PCT),
            figure(train.area_decrement_pct, 1),
            _over(train.facilitation_pct, INCREMENT_LIMIT_PCT),
            train.reason,
        ]
        for train, change in zip(muscle.responses.trains, muscle.responses.increments_pct(), strict=True)
    )
    said = (
        "Amplitudes are from the baseline to the negative peak. Decrement is from the first response to the smaller of "
        "the fourth and fifth. Increment is from the first to the largest, in a train of 20 Hz or more. "
        f"Change is of the first response, from the first train. {_LIMITS}"
    )
    return [Heading("Repetitive stimulation", 3), table([*columns, "Remark"], rows), note(said)]


def _shock_pairs(capture: Capture, muscle: Muscle) -> list[Block]:
    size = size_unit(capture)
    rows = [
        [
            *(
                cell
                for shock in (before, after)
                for cell in (capture.moment(shock.time_s), figure(shock.negative_amplitude))
            ),
            _over(increment_pct, INCREMENT_LIMIT_PCT),
        ]
        for before, after, increment_pct in muscle.responses.shock_pairs()
    ]
    columns = ["Before", f"Negative peak {size}", "After", f"Negative peak {size}", "Increment %"]
    said = "It shows facilitation only if the patient made an effort in between, and the stimulus was not raised."
    return [Heading("Single shocks before and after a pause", 3), table(columns, rows), note(said)] if rows else []


def _m_wave(capture: Capture, muscle: Muscle) -> list[Block]:
    lines = [("Stimuli", str(len(muscle.responses.stimuli)))] * bool(muscle.responses.stimuli)
    lines += [(f"M-wave, peak to peak, {size_unit(capture)}", figure(muscle.figures["m_wave"]))] * bool(
        muscle.figures["m_wave"]
    )
    if "mune" not in muscle.figures:
        return [facts(lines)]
    said = "The estimate assumes that the M-wave was maximal, and falls as the effort rises."
    return [facts([*lines, ("Motor unit number estimate", _mune(muscle))]), note(said)]


def stimulation_sections(capture: Capture, options: ReportOptions) -> list[Block]:
    blocks: list[Block] = []
    for muscle in _stimulated(capture.muscles()):
        blocks += [Heading(f"Stimulation: {title_of(muscle)}"), *_m_wave(capture, muscle)]
        blocks += _jitter(capture, muscle, options) if muscle.responses.sites else []
        blocks += _trains(capture, muscle, options) if muscle.responses.trains else []
        blocks += [*_shock_pairs(capture, muscle), note(_UNTRIED)]
    return blocks
